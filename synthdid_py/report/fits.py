"""Describe the fits that a user passes to a table or figure, ours and other packages'."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from synthdid_py.errors import SynthdidError
from synthdid_py.notes import Note, doubt
from synthdid_py.report.foreign import SCALE, is_foreign, package_of, read_foreign
from synthdid_py.report.view import FitView, as_label


def as_views(fits: Any) -> list[FitView]:
    """Describe one fit, a list of fits, or a mapping from names to fits."""
    if isinstance(fits, Mapping) and not hasattr(fits, "_views"):
        views = [view for name, fit in fits.items() for view in _named(_views(fit), as_label(name))]
    else:
        listed = fits if isinstance(fits, list | tuple) else [fits]
        views = [view for fit in listed for view in _views(fit)]
    if not views:
        raise SynthdidError("There are no fits to show.")
    if len({scale_notes(view) for view in views}) > 1:
        return [_with_scale_flagged(view) for view in views]
    return views


def scale_notes(view: FitView) -> tuple[Note, ...]:
    """Return the remark that a fit's coefficients are not in the outcome's units, if it has one."""
    return tuple(dict.fromkeys(note for note in view.remarks if note.code == SCALE))


def _with_scale_flagged(view: FitView) -> FitView:
    """Turn that remark into a doubt, which figures show too: beside levels, log points mislead."""
    flags = [doubt(SCALE, note.finding, sentence=note.sentence) for note in scale_notes(view)]
    remarks = tuple(note for note in view.remarks if note.code != SCALE)
    return replace(view, flags=(*view.flags, *flags), remarks=remarks)


def _views(fit: Any) -> list[FitView]:
    """Describe a fit, or each of those that it holds."""
    if isinstance(fit, FitView):
        return [fit]
    if hasattr(fit, "_views"):
        return fit._views()
    if hasattr(fit, "_view"):
        return [fit._view()]
    if is_foreign(fit):
        return [each.view for each in read_foreign(fit)]
    if hasattr(fit, "etable") and package_of(fit) == "synthdid_py":
        raise SynthdidError(f"A {type(fit).__name__} has its own etable() and plot(). Call those.")
    raise SynthdidError(
        f"A {type(fit).__name__} cannot be shown. Pass fits of this package, of pyfixest's feols, "
        "fepois, feglm, did2s, lpdid or event_study, or of linearmodels' panel and IV models."
    )


def _named(views: list[FitView], name: str) -> list[FitView]:
    if len(views) == 1:
        return [replace(views[0], name=name)]
    return [replace(view, name=f"{name}: {view.name}") for view in views]
