"""What every estimator starts from: the shared options, the study and its estimands."""
