"""Two-way fixed effects."""
