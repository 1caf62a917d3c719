"""Bayesian calibration of crystal plasticity models. MPa and seconds throughout."""
