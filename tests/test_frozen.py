"""Every call in `frozen.py` still gives the numbers that are stored for it."""

import math

import pandas as pd
import pytest
from frozen import CALLS, REFUSED, plain, record, stored


def same(now, then):
    if isinstance(now, list) and isinstance(then, list):
        return len(now) == len(then) and all(map(same, now, then))
    if isinstance(now, int | float) and isinstance(then, int | float):
        return math.isclose(now, then, rel_tol=1e-6, abs_tol=1e-8)
    return now == then


def difference(now, then):
    """Describe the first difference, if there is one. A frame may have more columns at its end."""
    if not (isinstance(now, dict) and isinstance(then, dict) and now.keys() == then.keys()):
        return None if same(now, then) else f"is {now!r}, was {then!r}"
    for key in then:
        if key != "columns" and not same(now[key], then[key]):
            return f"{key} is {now[key]!r}, was {then[key]!r}"
    if "columns" not in then:
        return None
    names, kept = ([name for name, _ in frame["columns"]] for frame in (now, then))
    if names[: len(kept)] != kept:
        return f"columns are {names}, were {kept}"
    for (name, ours), (_, theirs) in zip(now["columns"], then["columns"], strict=False):
        for row, new, old in zip(then["index"], ours, theirs, strict=True):
            if not same(new, old):
                return f"row {row!r}, column {name!r} is {new!r}, was {old!r}"
    return None


@pytest.mark.parametrize("name", CALLS)
def test_the_numbers_are_unchanged(name):
    then = {member: value for member, value in stored()[name].items() if value != REFUSED}
    now = record(name, then)
    found = {member: difference(now.get(member, "<gone>"), then[member]) for member in then}
    if changes := [f"{member}: {change}" for member, change in found.items() if change]:
        pytest.fail("\n".join([f"{name} has changed.", *changes]), pytrace=False)


def test_every_stored_call_is_still_made():
    assert set(stored()) == set(CALLS)


def test_a_frame_may_only_gain_columns_at_its_end():
    frame = pd.DataFrame({"a": [1.0, 0.0], "b": [math.inf, math.nan]}, ["u", "v"])

    def change(new):
        return difference(plain(new), plain(frame))

    assert change(frame.assign(a=[1 + 5e-7, 5e-9], c=1)) is None
    assert change(frame.assign(a=[1.00001, 1])) == "row 'u', column 'a' is 1.00001, was 1.0"
    assert change(frame.fillna(0)) == "row 'v', column 'b' is 0.0, was None"
    for other in (frame[["b", "a"]], frame[["a"]], frame[::-1], frame.rename_axis("unit"), REFUSED):
        assert change(other)
