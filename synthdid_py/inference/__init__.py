"""Resampling and test inversion, shared by the estimators."""
