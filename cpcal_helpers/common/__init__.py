"""What all wings use: errors, safe writing, limits, validation, compilation and figure style."""

#: Subclasses of the method's `Labels`, as "module:class". One is imported and used if its
#: key is a column of a fit, or a key of the run's record.
LABEL_READERS: dict[str, str] = {}
