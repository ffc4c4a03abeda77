"""The options that all estimators share, and the decorator that gives a function all of them."""

import functools
import inspect
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypedDict, TypeVar, cast

import numpy as np

from synthdid_py.arguments import checked
from synthdid_py.core.call import Call
from synthdid_py.errors import OptionError
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_count,
    check_resampling,
    refuse_unused,
)

P = ParamSpec("P")
R = TypeVar("R")


class Shared(TypedDict, total=False):
    """The keywords of `Options`, for editors and type checkers."""

    cluster: str | None
    weights: str | None
    alpha: float
    donors: Iterable[Hashable] | None
    min_size: int | None
    window: tuple[int | None, int | None] | None
    balanced: bool
    anticipation: int
    by: str | Iterable[str] | None
    unbalanced: str


@dataclass(frozen=True, kw_only=True)
class Options:
    """The shared options of one call, checked as far as that is possible without the data.

    Parameters
    ----------
    cluster : str, optional
        The level at which treatment is assigned, donors are weighted and errors are clustered.
        Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    donors : list, optional
        The only clusters that may serve as controls.
    min_size : int, optional
        Leave out the donors with fewer units, or with fewer rows in some cell of cross-sections.
    window : (int, int), optional
        The first and last event time to report; None leaves an end open. The overall effect
        averages event times 0 to the last. The fit still uses all pre-periods.
    balanced : bool
        Keep only the cohorts that are seen through the whole window.
    anticipation : int
        The number of observed periods before adoption in which units may already respond. No fit
        or base period uses them.
    by : str or list, optional
        Columns that define subgroups, each of which gets its own estimate.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    """

    cluster: str | None = None
    weights: str | None = None
    alpha: float = 0.05
    donors: Iterable[Hashable] | None = None
    min_size: int | None = None
    window: tuple[int | None, int | None] | None = None
    balanced: bool = False
    anticipation: int = 0
    by: str | Iterable[str] | None = None
    unbalanced: str = "keep"

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        if self.min_size is not None:
            check_count("min_size", self.min_size)
        check_count("anticipation", self.anticipation, 0)
        check_choice("unbalanced", self.unbalanced, "keep", "drop")
        if self.window is not None:
            _check_window(self.window)
        elif self.balanced:
            raise OptionError("balanced=True needs the event times to balance: add window=(a, b).")
        if self.by is not None and not self.by_columns:
            raise OptionError(
                "by= is empty. Name the columns that define subgroups, or leave it out."
            )
        object.__setattr__(self, "donors", as_list(self.donors))
        object.__setattr__(self, "anticipation", int(self.anticipation))

    @property
    def span(self) -> tuple[float, float]:
        """The window's ends, infinite where it is open."""
        first, last = (None, None) if self.window is None else self.window
        return -np.inf if first is None else int(first), np.inf if last is None else int(last)

    @property
    def by_columns(self) -> list[str]:
        """The columns of `by`."""
        return list(dict.fromkeys(as_list(self.by) or []))


def as_list(given: Any) -> list | None:
    """Read one value or several as a list. None stays None."""
    if given is None:
        return None
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def _check_window(window: tuple[int | None, int | None]) -> None:
    first, last = window
    if (first or 0) > 0 or (last or 0) < 0:
        raise OptionError(
            f"window={window!r} must hold event time 0, the first treated period, as "
            "window=(-4, 3) does."
        )


@dataclass(frozen=True)
class Resampling:
    """The user's settings for random draws and refits."""

    reps: int | None = None
    seed: int = 0
    n_jobs: int = 1
    progress: bool = False

    def __post_init__(self) -> None:
        check_resampling(self.reps, self.seed, self.n_jobs)

    def refuse_draws(self, inference: str) -> None:
        """Refuse `reps` and `seed` for an inference that draws nothing."""
        refuse_unused(f"with inference={inference!r}", reps=self.reps, seed=self.seed or None)


def estimator(function: Callable[P, R]) -> Callable[P, R]:
    """Spell out a function's ``**shared`` in its signature and docstring, and check its keywords.

    `help`, `compare` and the command line read those two. The result remembers the call.
    """
    signature = inspect.signature(function)
    formula, data, *own, _ = signature.parameters.values()
    shared = inspect.signature(Options).parameters.values()
    spelt_out = signature.replace(parameters=[formula, data, *shared, *own])
    function.__signature__ = spelt_out  # type: ignore[attr-defined]

    if function.__doc__:  # python -OO has none
        section = (inspect.getdoc(Options) or "").partition("----------\n")[2]
        text = inspect.getdoc(function) or ""
        function.__doc__ = re.sub(r"\*\*shared\n(    .*\n)+", section + "\n", text)

    @functools.wraps(function)
    def recorded(formula: str, data: Any, **options: Any) -> Any:
        result = cast("Callable", function)(formula, data, **options)
        return replace(result, _call=Call(public, formula, options).on(data))

    public = checked(recorded)
    return cast("Callable[P, R]", public)
