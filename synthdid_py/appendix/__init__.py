"""The robustness appendix of `Result.report` and `Comparison.report`."""
