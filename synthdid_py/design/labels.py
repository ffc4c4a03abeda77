"""Write unit, time and cluster labels as JSON, and read them back with their types.

Text, whole numbers, finite floats and booleans are JSON's own. Any other label is an object with
one key, its type. This is part of the file format: a tag, once released, keeps its meaning.
"""

import math
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from typing import Any
from uuid import UUID
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError

_zones = cache(available_timezones)


def encode(labels: pd.Index) -> dict[str, Any]:
    """Describe an index by its name, its storage type and its labels."""
    storage = None
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        storage = labels.unit
        if getattr(labels, "tz", None) is not None and str(labels.tz) not in _zones():
            offsets = {label.utcoffset() for label in labels}
            labels = labels if len(offsets) == 1 else labels.tz_convert("UTC")
    elif labels.dtype.kind in "biuf" and "pyarrow" not in str(labels.dtype):
        storage = str(labels.dtype)
    values = [_write(label, labels.name) for label in labels]
    entry = {"name": labels.name, "storage": storage, "values": values}
    if decode(entry).tolist() != labels.tolist():  # better to fail now than in some weeks
        raise _unsupported(labels[0], labels.name)
    return entry


def decode(entry: dict[str, Any]) -> pd.Index:
    """Rebuild the index that `encode` described."""
    values, storage = [_read(value) for value in entry["values"]], entry["storage"]
    mixed = len({type(value) for value in values}) > 1
    labels = pd.Index(values, object if mixed else None, name=entry["name"], tupleize_cols=False)
    if storage is None:
        return labels
    timed = isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex)
    return labels.as_unit(storage) if timed else labels.astype(storage)


def _write(label: Any, name: object) -> Any:
    match label:
        case datetime() | np.datetime64():
            stamp = pd.Timestamp(label)
            zone = str(stamp.tz)
            named = stamp.tz is not None and zone in _zones()
            return {"timestamp": [stamp.isoformat(), zone if named else None]}
        case timedelta() | np.timedelta64():
            return {"nanoseconds": pd.Timedelta(label).as_unit("ns").value}
        case np.generic() if not isinstance(label, np.longdouble):
            return _write(label.item(), name)
        case float() if not math.isfinite(label):
            return {"float": str(label)}
        case str() | int() | float():
            return label
        case date():
            return {"date": label.isoformat()}
        case pd.Period():
            return {"period": [label.start_time.isoformat(), label.freqstr]}
        case Decimal():
            return {"decimal": str(label)}
        case UUID():
            return {"uuid": str(label)}
        case bytes():
            return {"bytes": label.hex()}
        case tuple():
            return {"tuple": [_write(part, name) for part in label]}
    raise _unsupported(label, name)


def _unsupported(label: object, name: object) -> SynthdidError:
    return SynthdidError(
        f"The labels of {name!r} are of type {type(label).__name__}, which cannot be saved. Make "
        "the design with labels that are text, numbers or dates."
    )


def _timestamp(entry: list) -> pd.Timestamp:
    stamp, zone = pd.Timestamp(entry[0]), entry[1]
    return stamp if zone is None else stamp.tz_convert(zone)


_READERS: dict[str, Callable[[Any], object]] = {
    "timestamp": _timestamp,
    "nanoseconds": pd.Timedelta,
    "float": float,
    "date": date.fromisoformat,
    "period": lambda entry: pd.Period(*entry),
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "tuple": lambda parts: tuple(map(_read, parts)),
}


def _read(value: Any) -> object:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _READERS[tag](content)
