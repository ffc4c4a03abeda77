"""Doubly robust difference-in-differences and synthetic control (Sun, Xie and Zhang, 2025)."""
