"""The covariance behind the studentized test: each group's own estimate, without shrinkage."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.covariance import MomentErrors, moment_covariances, pooled_errors
from synthdid_py.estimators.spt.estimands import Part
from synthdid_py.estimators.spt.program import Groups


def own_errors(
    part: Part, data: Groups, covariances: Floats, inflation: Floats, scale: float
) -> MomentErrors:
    """Return the errors of a part's moments.

    `covariances` holds each group's covariance of its series and its size, and `inflation` the
    factor that makes its inverse unbiased.
    """
    n, members = data.means.shape[1], data.start == part.cohort
    units = np.r_[np.full(n, scale), 1.0]
    inflated = covariances / np.outer(units, units) * inflation[:, None, None]
    pooled = pooled_errors(inflated[members], data.means[members], data.sizes[members])
    treated = moment_covariances(part, n, pooled)
    donors = moment_covariances(part, n, inflated[part.donors, :n, :n])
    spectrum = np.linalg.eigvalsh(treated)
    if spectrum[0] <= 1e-10 * spectrum[-1] or spectrum[0] < 1e-20:
        raise SynthdidError(
            "inference='studentized' needs sampling error in every trend of the treated group, "
            "and its covariance is singular. Use inference='weighted'."
        )
    dim = len(treated)
    return MomentErrors(treated, donors, np.zeros((len(donors), 0, dim)), dim - 1)
