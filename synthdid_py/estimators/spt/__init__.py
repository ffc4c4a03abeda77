"""Synthetic parallel trends (Liu, 2025): bounds over all weights that fit the pre-trends."""
