"""Hand one set of options out to several methods, for `compare` and `backtest`."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from synthdid_py.arguments import keywords_for
from synthdid_py.errors import OptionError, SynthdidError, UnusedOptionError, nearest
from synthdid_py.estimators.registry import METHODS
from synthdid_py.estimators.twfe.api import INFERENCES
from synthdid_py.options import check_choice
from synthdid_py.results.result import Result

USUAL_METHODS = ("twfe", "csdid", "sdid", "spt")


def fit_method(name: str, formula: str, data: Any, keywords: dict, shared: dict) -> Result:
    """Fit one method, without those shared options that turn out not to be for it."""
    try:
        return METHODS[name](formula, data, **keywords)
    except SynthdidError as error:
        if name == "twfe" and keywords.get("inference") == shared.get("inference") == "placebo":
            unwanted = {
                "inference",
                "reps",
                "seed",
            }  # without placebos it keeps its own errors
        elif isinstance(error, UnusedOptionError) and error.option in ("seed", "reps"):
            unwanted = {error.option}
            if shared.get(error.option) != keywords[error.option]:  # it was given to this method
                raise
        else:
            raise
    others = {key: value for key, value in keywords.items() if key not in unwanted}
    return fit_method(name, formula, data, others, shared)


def shares(method: str, option: str, value: object) -> bool:
    """Say whether a method gets an option that is given for all of them."""
    if (method, option) == ("twfe", "inference"):  # it keeps its errors beside any other procedure
        return isinstance(value, str) and value in (*INFERENCES, "placebo")
    if (method, option) == ("drsc", "constraint"):  # whose default differs from the others'
        return False
    return option in inspect.signature(METHODS[method]).parameters


def method_calls(
    methods: Iterable[str] | Mapping[str, Mapping[str, Any]],
    options: Mapping[str, Mapping[str, Any]],
    shared: dict[str, Any],
) -> dict[str, dict[str, Any]]:
    """Give each method its keywords, and refuse those that would reach none."""
    for key, value in shared.items():
        if isinstance(value, Iterator):  # every method must see all of its entries
            shared[key] = list(value)
    names = list(methods)
    if not names or len(set(names)) < len(names):
        raise OptionError("methods must name each method once. For variants of one, use etable.")
    calls, known = {}, {"methods", "options"}
    for name in names:
        check_choice("methods", name, *METHODS)
        calls[name] = {key: value for key, value in shared.items() if shares(name, key, value)}
        known |= set(inspect.signature(METHODS[name]).parameters)
    for key in shared:
        if key not in known:
            raise OptionError(f"None of the methods has the option {key!r}. {nearest(key, known)}")
        if not any(key in own for own in calls.values()):
            raise OptionError(
                f"{key}={shared[key]!r} is for none of these methods. Give it to one in options=."
            )
    for given in (methods if isinstance(methods, Mapping) else {}, options):
        for name, keywords in given.items():
            if name not in calls:
                raise OptionError(
                    f"options names {name!r}, not among methods. {nearest(name, calls)}"
                )
            calls[name] |= keywords
    return {name: keywords_for(METHODS[name], own) for name, own in calls.items()}


def no_method_applies(errors: Mapping[str, SynthdidError]) -> SynthdidError:
    """Return the error that all methods share, or one that lists theirs."""
    if len({str(error) for error in errors.values()}) == 1:
        return next(iter(errors.values()))
    reasons = "\n".join(f"{name}: {error}" for name, error in errors.items())
    return SynthdidError(f"No method applies to these data.\n{reasons}")
