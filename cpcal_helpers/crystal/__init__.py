"""The crystal wing: polycrystals, their materials, and the FFT solver. No priors, and no files."""
