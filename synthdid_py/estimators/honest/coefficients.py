"""Check event-study coefficients and a covariance that the user gives, and find their base."""

from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import OptionError, SynthdidError, listing

ROUNDING = 1e-4  # in correlations, which a covariance copied from printed output may have


def read_coefficients(coefficients: pd.Series, vcov: Any) -> tuple[pd.Series, pd.DataFrame, int]:
    """Return the estimates and their covariance in order and without the base, and the base."""
    if vcov is None:
        raise OptionError(
            "A Series of coefficients needs their covariance. Pass vcov=, as a frame labelled by "
            "event time or an array in the Series' order."
        )
    times = _event_times(coefficients.index, "The coefficients' index")
    effects = pd.Series(_numbers(coefficients, "The coefficients"), times)
    is_blank = effects.fillna(0) == 0
    covariance = _aligned(vcov, times, is_blank)

    # A base period that is listed has a coefficient and a variance that are zero or missing.
    variances = pd.Series(np.diag(covariance), times)
    base = _base(times, times[is_blank & (variances.fillna(0) == 0)])
    times = times.drop(base, errors="ignore").sort_values()
    effects, covariance = effects[times], covariance.loc[times, times]
    if len(missing := times[~np.isfinite(effects)]):
        raise SynthdidError(
            f"The coefficient of event time {listing(missing)} is not finite. Leave it out."
        )
    return effects, _checked(covariance), base


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.astype(float).to_numpy()
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise SynthdidError(f"{name} must hold only numbers, in rows of one length.") from None


def _as_whole(labels: pd.Index) -> pd.Index:
    """Read labels as whole numbers, also from text as in a CSV's header. Others become NaN."""
    numbers = pd.Index(pd.to_numeric([str(label) for label in labels], errors="coerce"), float)
    return numbers.where(np.isfinite(numbers) & (numbers == np.round(numbers)))


def _event_times(labels: pd.Index, name: str) -> pd.Index:
    times = _as_whole(labels)
    if times.hasnans:
        raise SynthdidError(
            f"{name} must be whole event times, and not {listing(labels[times.isna()])}. Keep the "
            "event study's rows, and label them as in set_axis([-3, -2, 0, 1])."
        )
    if len(repeated := times[times.duplicated()]):
        raise SynthdidError(f"{name} repeats event time {listing(repeated)}. Keep one event study.")
    return times.astype(int)


def _aligned(vcov: Any, times: pd.Index, is_blank: pd.Series) -> pd.DataFrame:
    """Give the covariance a row and a column for each coefficient. A listed base may lack them."""
    values, estimated = _numbers(vcov, "vcov"), times[~is_blank]
    if isinstance(vcov, pd.DataFrame):
        frame = pd.DataFrame(values, _as_whole(vcov.index), _as_whole(vcov.columns))
        frame = frame.loc[frame.index.isin(times), frame.columns.isin(times)]
        for side, labels in (("row", frame.index), ("column", frame.columns)):
            _event_times(labels, "vcov")
            if len(lacking := estimated.difference(labels)):
                raise SynthdidError(
                    f"vcov has no {side} labelled with event time {listing(lacking)}. Label it as "
                    "the coefficients are, or pass vcov.to_numpy() if it is in their order."
                )
        return frame.reindex(times, columns=times)
    for labels in (times, estimated):
        if values.shape == (len(labels), len(labels)):
            return pd.DataFrame(values, labels, labels).reindex(times, columns=times)
    raise SynthdidError(
        f"vcov has the shape {values.shape}, but {len(times)} coefficients need "
        f"{(len(times), len(times))}. Pass the whole covariance of the event study, and no more."
    )


def _base(times: pd.Index, listed: pd.Index) -> int:
    """Find the one event time up to 0 that is listed without an estimate, or else is absent."""
    if not (times < 0).any():
        raise SynthdidError(
            f"The coefficients' index ({listing(times)}) has no leads. Index them by event time, "
            "which is 0 at adoption and negative before it."
        )
    candidates = listed[listed <= 0].sort_values()
    if candidates.empty:
        candidates = pd.RangeIndex(times.min(), min(times.max(), 0) + 1).difference(times)
    if candidates.empty:
        raise SynthdidError(
            "The coefficients have no base period: every event time from the first lead to "
            "adoption has an estimate. honest needs them all measured from one period, which is "
            "left out or is zero with no variance."
        )
    if len(candidates) > 1:
        raise SynthdidError(
            f"The base period could be event time {listing(candidates)}, as none has an estimate. "
            f"List the base alone with a zero, as in coefficients.loc[{candidates[-1]}] = 0."
        )
    return int(candidates[0])


def _checked(covariance: pd.DataFrame) -> pd.DataFrame:
    """Refuse a matrix that is no covariance. Correlations are checked, so units do not matter."""
    times, values = covariance.index, covariance.to_numpy()
    variances = values.diagonal()
    if len(wrong := times[~(variances > 0)]):
        raise SynthdidError(
            f"vcov has no positive variance for event time {listing(wrong)}. Only the base period "
            "may lack one, and its coefficient is then zero. Leave out any other."
        )
    if len(wrong := times[~np.isfinite(values).all(axis=1)]):
        raise SynthdidError(
            f"vcov is missing or infinite in the row of event time {listing(wrong)}. Pass the "
            "whole matrix, with both of its triangles."
        )
    correlations = values / np.sqrt(np.outer(variances, variances))
    if np.abs(correlations - correlations.T).max() > ROUNDING:
        raise SynthdidError(
            "vcov is not symmetric. Pass both of its triangles, with rows and columns in one order."
        )
    if np.linalg.eigvalsh(correlations)[0] < -ROUNDING:
        raise SynthdidError(
            "vcov is not positive semidefinite, so some sum of the coefficients would have a "
            "negative variance. Pass it unrounded; under multiway clustering, cluster one way."
        )
    return (covariance + covariance.T) / 2
