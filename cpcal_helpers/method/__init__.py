"""The method wing: Bayesian calibration of any model. It knows nothing of crystals or formats."""
