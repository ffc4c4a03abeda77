"""Numerical solvers: arrays in, arrays out, and every status checked."""
