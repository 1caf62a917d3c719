"""Before and after a calibration: design a measurement, compare results, predict another test."""
