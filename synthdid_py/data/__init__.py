"""From a formula and a data frame to a checked `Panel` and its cell moments."""
