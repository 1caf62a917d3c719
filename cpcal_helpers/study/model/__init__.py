"""The FFT solver as a model for the method."""
