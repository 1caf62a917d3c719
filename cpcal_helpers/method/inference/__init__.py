"""Priors, the likelihood, sequential Monte Carlo, the adaptive emulator and its checks."""
