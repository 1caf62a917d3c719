"""The method wing: Bayesian calibration of any model. It knows nothing of crystals or formats."""

#: Subclasses of `diagnostics.labels.Labels`, as "module:class". One is imported and used if its
#: key is a column of a fit, or a key of the run's record.
LABEL_READERS: dict[str, str] = {}
