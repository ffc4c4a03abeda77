"""Write results as JSON and CSV, for programs to read."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

import synthdid_py as sd
from synthdid_py.errors import SynthdidError, show
from synthdid_py.report.fits import as_views
from synthdid_py.report.formats.plain import without_formula
from synthdid_py.report.summary import capitalized
from synthdid_py.report.view import FitView

FRAMES = {
    "estimates": "tidy",
    "event_study": "event_study",
    "cohorts": "cohorts",
    "weights": "weights",
    "counterfactual": "counterfactual",
    "subgroups": "subgroups",
    "counts": "counts",
}
# These take further fits or tests, and are made only if they are asked for.
ON_REQUEST = ("cumulative", "percent", "vcov", "placebo_in_time", "leave_one_out", "by_share")
# Names that Stata and R take as they are. They are broom's where it has one.
_NAMES = {"Coefficient": "term", "t value": "statistic", "Pr(>|t|)": "p_value"}


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a frame's labels into columns, and give the columns plain names."""
    ends = [name for name in frame.columns if re.fullmatch(r"[\d.e-]+%", str(name))]
    names = _NAMES | dict(zip(ends, ("conf_low", "conf_high"), strict=False))
    frame = frame.rename(columns=lambda c: names.get(c) or re.sub(r"\W+", "_", str(c).lower()))
    if not any(frame.index.names):
        return frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex))
    levels: list[str] = []
    for name in frame.index.names:  # the user's column may be called 'weight' or 'cohort' too
        name = _NAMES.get(name, str(name or "label"))
        levels.append(name + "_" if name in (*levels, *frame.columns) else name)
    return frame.rename_axis(levels).reset_index()


def frame_of(
    found: sd.Result | sd.Comparison,
    part: str,
    *arguments: object,
    caveats: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Return a frame of a fit, or of every method that has it.

    With `caveats`, a frame of effects ends with what a table would say of each row.
    """
    if isinstance(found, sd.Result):
        if part == "by_share" and not isinstance(found, sd.SptResult):
            raise SynthdidError(f"by_share is for spt, and {found.method} has no min_share.")
        frame = getattr(found, FRAMES.get(part, part))(*arguments, **options)
        if part == "vcov":  # a row for each pair, since event times make poor names for columns
            pairs = pd.MultiIndex.from_product([frame.index] * 2, names=["event_time", "with"])
            frame = pd.DataFrame({"covariance": frame.to_numpy().ravel()}, pairs)
        if caveats and "Pr(>|t|)" in frame:
            return flat(frame).assign(caveats=_caveats(found, part, frame))
        return flat(frame)

    frames, errors = {}, []
    for name, fit in found.items():
        try:
            frames[name] = frame_of(fit, part, *arguments, caveats=caveats, **options)
        except SynthdidError as error:
            errors.append(error)
    if not frames:
        if part not in FRAMES or any(options.values()):  # have the first method say why
            raise errors[0]
        raise SynthdidError(f"None of the methods has {part.replace('_', ' ')}.")
    stacked = pd.concat(frames, names=["method"]).reset_index(0).reset_index(drop=True)
    said = {"caveats": stacked.pop("caveats")} if "caveats" in stacked else {}
    if part == "event_study":
        stacked = flat(found.event_study(**options))  # on a common base period
    return stacked.assign(**said)


def _caveats(fit: sd.Result, part: str, frame: pd.DataFrame) -> list[str]:
    """Write what a table would say of each row of one of a fit's frames."""
    view = as_views(frame if isinstance(frame, sd.EffectsFrame) else fit)[0]
    events = frame.index.name == "event_time"
    rows: Iterable[object] = frame.index
    if part == "subgroups":
        rows = view.tidy.index[-len(frame) :]
    elif not events and frame.index.name != "Coefficient":  # they share the overall effect's
        rows = [view.tidy.index[0]] * len(frame)

    texts = []
    for row in rows:
        # A running sum also rests on the earlier event times.
        earlier = frame.index[frame.index < row] if part == "cumulative" else []
        notes = [note for time in earlier for note in view.flags_on(time, events)]
        if part == "cohorts":
            notes += [n for n in fit.notes if n.scope == "cohorts" and n.in_tables]
        texts.append(caveats_on(view, row, events, notes))
    return texts


def caveats_on(
    view: FitView, row: object, event_study: bool = False, more: Iterable[sd.Note | str] = ()
) -> str:
    """Write what a table would say of one row, and `more` notes."""
    notes = [*view.flags_on(row, event_study), *more]
    sentences = [note.sentence for note in notes if isinstance(note, sd.Note)]
    sentences += view.remarks_on(event_study)
    if (inference := view.row_inference.get(row, view.inference)) != view.inference:
        sentences.append(f"the inference is {inference}.")
    return " ".join(map(capitalized, dict.fromkeys(sentences)))


def _available(fit: sd.Result, part: str) -> pd.DataFrame | None:
    try:
        return frame_of(fit, part)
    except SynthdidError:
        return None


def describe(found: sd.Result | sd.Comparison) -> dict[str, Any]:
    """Collect all that a fit or a comparison reports. A frame that it lacks is None."""
    if isinstance(found, sd.Comparison):
        fits = {name: describe(fit) for name, fit in found.items()}
        stacked = {"estimates": frame_of(found, "estimates")}
        return stacked | {"methods": fits, "failed": found.failed, "notes": found.notes}
    sample = found.sample
    counts = {f.name: getattr(sample, f.name) for f in fields(sample) if f.name != "names"}
    own = {f.name: getattr(found, f.name) for f in fields(found) if not f.name.startswith("_")}
    return {
        "formula": sample.names.formula,
        **{k: v for k, v in own.items() if isinstance(v, str | int | float | tuple | np.generic)},
        "sample": counts,
        "base_period": found._base_period,
        **{part: _available(found, part) for part in FRAMES},
    }


def _plain(value: Any) -> Any:
    """Keep to strict JSON: NaN is null, and infinite ends are the strings "Inf" and "-Inf"."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    return value if isinstance(value, str | int | float) else show(value)


def to_json(content: Mapping[str, Any]) -> str:
    """Write a description, with its frames as lists of rows."""
    return json.dumps(_plain({"version": sd.__version__, **content}), indent=1, allow_nan=False)


def to_csv(frame: pd.DataFrame) -> str:
    """Write a flat frame. Missing values are empty, and no text can pass for a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False))
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    cell = _plain(value)
    if isinstance(cell, str) and not isinstance(value, float | np.floating):
        return without_formula(cell)
    return int(cell) if isinstance(cell, bool) else cell
