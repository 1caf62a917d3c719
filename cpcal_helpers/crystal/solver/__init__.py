"""The full-field solver. It knows nothing of priors or files."""
