"""Summaries, tables and plots. This layer knows tidy frames, not estimators."""
