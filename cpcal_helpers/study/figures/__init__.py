"""Figures of a study's inputs, of its fit, and of its predictions."""
