"""The command line: commands and options are derived from the public functions."""
