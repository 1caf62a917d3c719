"""The published study, as the notebooks and `cpcal reproduce` run it."""
