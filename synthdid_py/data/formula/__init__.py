"""Read a formula as fixest and Stata do, and compute its variables from the data."""
