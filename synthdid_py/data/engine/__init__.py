"""Aggregate lazy frames in their own engine, for the methods that need only cell moments."""
