"""Lay out fits side by side: their estimates, the facts below them, and the notes."""
