"""Lattices, elasticity, hardening laws and the microstructure."""
