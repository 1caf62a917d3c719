"""Elasticity, slip and hardening: the materials that the solver is given."""
