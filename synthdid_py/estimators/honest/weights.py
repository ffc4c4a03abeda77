"""Turn the option `event_time` into weights on the effects, and name the estimand."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.core.shared import as_list
from synthdid_py.errors import OptionError, listing
from synthdid_py.estimators.honest.events import EventStudy
from synthdid_py.notes import Note, info, warning
from synthdid_py.report.summary import capitalized


class Estimand(NamedTuple):
    """Weights by event time, the name of their row in a table, and notes that explain it."""

    weights: pd.Series
    name: str
    notes: tuple[Note, ...] = ()


def read_estimand(event_time: Any, events: EventStudy) -> Estimand:
    """Read "average", one event time or several, or a weight for each."""
    if isinstance(event_time, str) and event_time == "average":
        return Estimand(events.shares, events.treatment)
    if isinstance(event_time, pd.Series) and _is_column_of_event_times(event_time):
        note = warning(
            "event_times_in_series",
            "event_time= is a Series of distinct whole numbers, so its values are "
            "read as event times, and not as weights.",
            "Pass a list of event times, or a dict of weights.",
        )
        return _mean(event_time.tolist(), events)._replace(notes=(note,))
    if isinstance(event_time, Mapping | pd.Series):
        return _weighted_sum(list(event_time.items()), events)
    return _mean(as_list(event_time) or [], events)


def _is_column_of_event_times(series: pd.Series) -> bool:
    return series.is_unique and all(_is_whole(time) and time >= 0 for time in series)


def _mean(times: list, events: EventStudy) -> Estimand:
    if not (times and all(map(_is_whole, times)) and len(set(times)) == len(times)):
        # HonestDiD's l_vec has a weight for each event time after the base, in order.
        as_weights = {0: 0.9, 3: 0.1}
        if len(times) > 1 and all(map(_is_finite, times)) and any(times):
            as_weights = {t: float(w) for t, w in enumerate(times, events.base + 1) if w}
        raise OptionError(
            "event_time= must be a whole number, a list of them with none repeated, or 'average', "
            f"and not {listing(times, 12) or 'empty'}. Weights, such as HonestDiD's l_vec, go in a "
            f"dict by event time: {as_weights}."
        )
    times = sorted(map(int, times))
    name = f"event time {times[0]}" if len(times) == 1 else f"event times {listing(times)}"
    return Estimand(pd.Series(1 / len(times), times), f"{events.treatment} ({name})")


def _weighted_sum(pairs: list[tuple[Any, Any]], events: EventStudy) -> Estimand:
    """Use the weights as they are: they may be negative, and need not sum to one."""
    for time, weight in pairs:
        if not (_is_finite(time) and time == int(time) and _is_finite(weight)):
            raise OptionError(
                f"event_time= gives {time!r} the weight {weight!r}. It needs whole event times and "
                "finite weights, as in {0: 0.9, 3: 0.1}."
            )
    weights = pd.Series([w for _, w in pairs], [int(t) for t, _ in pairs], float).sort_index()
    if len(repeated := weights.index[weights.index.duplicated()]):
        raise OptionError(
            f"event_time= repeats event time {listing(repeated)}. Give it one weight."
        )
    weights = weights[weights != 0]
    if weights.empty:
        raise OptionError("event_time= has no weight but zero. Give some, as in {0: 0.9, 3: 0.1}.")
    if list(weights) == [1]:
        return _mean(weights.index.tolist(), events)

    is_mean = (weights > 0).all() and np.isclose(weights.sum(), 1)
    kind = "weighted mean" if is_mean else "weighted sum"
    times, s = weights.index, "s" * (len(weights) > 1)
    values = ", ".join(f"{weight:.3g}" for weight in weights)
    every = listing(times, len(times))
    sentence = f"the estimand is a {kind}, with weight{s} {values} on event time{s} {every}."
    note = info("weighted_event_times", capitalized(sentence), sentence=sentence)
    name = f"{events.treatment} ({kind} of event time{s} {listing(times)})"
    return Estimand(weights, name, (note,))


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
