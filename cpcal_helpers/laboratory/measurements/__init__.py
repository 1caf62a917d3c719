"""What a laboratory does to its records: prepare a curve, match grains, check the balance."""
