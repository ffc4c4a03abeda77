"""Quadratic programs with a budget for the sum of absolute values, by HiGHS."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError


class Lasso:
    """Minimizes ``x @ quadratic @ x + 2 linear @ x`` subject to ``sum(|x|) <= budget``.

    `quadratic` must be positive semidefinite. Tolerances are absolute: scale it to about one.

    Examples
    --------
    >>> Lasso(np.eye(2), np.array([-3.0, 1.0])).minimize(1.0).round(6)
    array([1., 0.])
    """

    def __init__(self, quadratic: Floats, linear: Floats) -> None:
        import highspy

        # x is its positive part less its negative part, and those are the program's variables.
        n = 2 * len(linear)
        hessian = np.block([[quadratic, -quadratic], [-quadratic, quadratic]])
        everything = np.arange(n, dtype=np.int32)
        self._model = model = highspy.Highs()
        model.setOptionValue("output_flag", False)
        model.setOptionValue("qp_iteration_limit", 1000 * n)
        model.addVars(n, np.zeros(n), np.full(n, np.inf))
        model.changeColsCost(n, everything, np.r_[linear, -linear])
        model.addRow(-np.inf, 0.0, n, everything, np.ones(n))
        columns, rows = (places.astype(np.int32) for places in np.triu_indices(n))
        starts = np.searchsorted(columns, everything).astype(np.int32)
        triangular = int(highspy.HessianFormat.kTriangular)
        model.passHessian(n, len(rows), triangular, starts, rows, hessian[rows, columns])

    def minimize(self, budget: float) -> Floats:
        """Return the best x within the `budget`."""
        model = self._model
        model.changeRowBounds(0, -np.inf, budget)
        model.run()
        if model.modelStatusToString(model.getModelStatus()) != "Optimal":
            model.clearSolver()  # the last solution may be to blame
            model.run()
        status = model.modelStatusToString(model.getModelStatus())
        if status != "Optimal":
            raise SolverError(
                f"HiGHS could not solve a quadratic program: its status is {status!r}."
            )
        positive, negative = np.reshape(model.getSolution().col_value, (2, -1))
        return positive - negative
