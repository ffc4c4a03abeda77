"""Imputation from the principal components of the never-treated units."""
