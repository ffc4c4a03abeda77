"""Real example data, and the papers' simulation designs."""

from synthdid_py.datasets.examples import death_penalty
from synthdid_py.datasets.fry import simulate_gmmsc
from synthdid_py.datasets.liu import simulate_spt

__all__ = ["death_penalty", "simulate_gmmsc", "simulate_spt"]
