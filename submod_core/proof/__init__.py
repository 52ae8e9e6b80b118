"""Lagrangian bounds on the optimum, with their allowance for rounding."""
