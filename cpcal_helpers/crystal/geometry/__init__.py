"""Tensors, lattices, textures and grain maps."""
