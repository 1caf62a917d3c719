"""Likelihood, surrogate, emulator and SMC. A model is only parameters → outputs here."""
