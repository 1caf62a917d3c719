"""Polycrystals, their materials, and the FFT solver. Nothing here depends on priors or files."""
