"""Figures that are fit to print: readable at the width of a column, and in grey."""
