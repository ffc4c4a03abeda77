"""Confidence sets that allow some violation of parallel trends (Rambachan and Roth, 2023)."""
