"""Example data."""

from synthdid_py.datasets.examples import death_penalty

__all__ = ["death_penalty"]
