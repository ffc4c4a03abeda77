"""The bias-corrected estimator of Appendix A, as a change to the control weights.

The outcome model is a ridge regression on the predictors among the untreated units, one for each
period, since there are usually more predictors than units. Each untreated unit is predicted
without its own outcome. The model is linear in the outcomes, so the estimator is still a
difference of two weighted means.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError

PENALTIES = 10.0 ** np.arange(3, -4.1, -0.25)  # times the predictors' mean squared length


def corrected_controls(
    predictors: Floats, treated: Floats, control: Floats, outcomes: Floats
) -> tuple[Floats, float]:
    """Return the weights that replace `control`, and the ridge penalty.

    The penalty has the least leave-one-out error over all columns of `outcomes`. These must be the
    blank and the experimental periods together, so that neither is favoured in the test.
    """
    untreated = treated == 0
    n = int(untreated.sum())
    if n < 3:
        raise SynthdidError(
            f"bias_correction needs three or more untreated units to regress on, and there are {n}."
        )
    centred = predictors - predictors[untreated].mean(axis=0)
    own = centred[untreated]
    spectrum, basis = np.linalg.eigh(own @ own.T)
    spectrum, scale = spectrum.clip(0), float((own**2).sum() / n) or 1.0

    def residual_maker(penalty: float) -> Floats:
        """Turn the outcomes into each unit's error when it is left out."""
        maker = (basis * (penalty / (spectrum + penalty))) @ basis.T - 1 / n
        return maker / maker.diagonal()[:, None]

    y = outcomes[untreated] - outcomes[untreated].mean(axis=0)
    errors = [((residual_maker(penalty) @ y) ** 2).sum() for penalty in scale * PENALTIES]
    penalty = float(scale * PENALTIES[np.argmin(errors)])
    prediction = 1 / n + (treated @ centred @ own.T @ basis / (spectrum + penalty)) @ basis.T
    weights = np.zeros(len(control))
    weights[untreated] = prediction + control[untreated] @ residual_maker(penalty)
    return weights, penalty
