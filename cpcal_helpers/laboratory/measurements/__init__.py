"""Processing of measurements: prepare a curve, match grains, and check the force balance."""
