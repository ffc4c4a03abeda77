"""The cross-fitted t-test of Chernozhukov, Wuthrich and Zhu (2022).

Each fold fits the weights without one block of pre-periods, and takes that block's mean gap for the
bias. The mean of the folds' corrected estimates is tested against their spread.
"""

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.inference.placebo import Student

FOLDS = 3


def corrected(gaps: Floats, blocks: Ints) -> Floats:
    """Take from each fold's gaps (folds, periods) their mean in its block (folds, length)."""
    return gaps - np.take_along_axis(gaps, blocks, axis=1).mean(axis=1, keepdims=True)


def t_test(estimates: Floats, length: int, n_post: Floats) -> Student:
    """Test the mean of the folds' `estimates`, (folds, estimands), each over `n_post` periods.

    The folds share the treated periods' noise, so their spread must stand in for that too.
    """
    folds = len(estimates)
    se = estimates.std(axis=0, ddof=1) * np.sqrt(1 / folds + length / n_post)
    return Student(estimates.mean(axis=0), se, np.full(len(se), folds - 1.0))
