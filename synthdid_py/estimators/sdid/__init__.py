"""Synthetic difference in differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager)."""
