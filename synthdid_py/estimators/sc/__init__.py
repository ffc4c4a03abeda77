"""Synthetic control (Abadie, Diamond and Hainmueller), with its placebo and conformal tests."""
