"""Check each argument of a public function against its annotation.

A value of another kind is converted where its meaning is plain, as 1 is for True and a lone name
for a list. Any other is refused, so that no list is read as True and no dict as its keys.
"""

import functools
import inspect
import typing
from collections.abc import Callable, Hashable, Iterable, KeysView, Mapping, Sequence, Set
from contextlib import suppress
from numbers import Integral, Real
from os import PathLike
from types import NoneType, UnionType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from synthdid_py.errors import OptionError, nearest, one_call, show

Public = TypeVar("Public", bound=Callable)

_NAMES = {  # of one value, and of several
    bool: ("True or False", "switches"),
    int: ("a whole number", "whole numbers"),
    float: ("a number", "numbers"),
    str: ("text", "names"),
    Hashable: ("a label", "labels"),
    PathLike: ("a path", "paths"),
    pd.DataFrame: ("a DataFrame", "DataFrames"),
    pd.Series: ("a Series", "Series"),
    np.ndarray: ("an array", "arrays"),
    tuple: ("a pair", "pairs"),
    Mapping: ("a dict", "dicts"),
    Iterable: ("a list", "lists"),
    Sequence: ("a list", "lists"),
}
# None stands for False in a switch that is off by default, and in these options for these values.
_NONE_MEANS = {"progress": False, "stars": False, "control_group": "never"}


class WrongKind(Exception):
    """A value is not of the kind that its annotation names."""


def checked(public: Public) -> Public:
    """Check the arguments of a function, or of a class's public methods, and warn once per call."""
    if inspect.isclass(public):
        for name, member in list(vars(public).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(public, name, checked(member))
        return public

    parameters = inspect.signature(public).parameters
    positional = [p for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]

    @functools.wraps(public)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = [_check(p, value) for p, value in zip(positional, args, strict=False)]
        keywords = _check_keywords(public.__name__, parameters, kwargs)
        with one_call():
            return public(*given, *args[len(given) :], **keywords)

    return cast("Public", wrapper)


def keywords_for(function: Callable, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keywords that are meant for a function, ahead of its call."""
    return _check_keywords(function.__name__, inspect.signature(function).parameters, keywords)


def _check_keywords(
    function: str, parameters: Mapping[str, inspect.Parameter], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for name in keywords:
        if name not in parameters and not passes_on:
            valid = [option for option in parameters if option != "self"]
            raise OptionError(f"{function}() has no option {name!r}. {nearest(name, valid)}")
    return {
        name: _check(parameters[name], value) if name in parameters else value
        for name, value in keywords.items()
    }


def _check(parameter: inspect.Parameter, value: Any) -> Any:
    """Return a value as its parameter's kind, or refuse it by name."""
    kind = parameter.annotation
    if kind is parameter.empty or value is parameter.default:
        return value
    if value is None and (parameter.default is False or parameter.name in _NONE_MEANS):
        return _NONE_MEANS.get(parameter.name, False)
    if kind == "Axes | None":  # written as text, since matplotlib is slow to import
        from matplotlib.axes import Axes

        kind = Axes | None
    try:
        return as_kind(value, kind)
    except WrongKind:
        shown = repr(value)
        if len(shown) > 60 or "\n" in shown:
            shown = f"<{type(value).__name__}>"
        raise OptionError(f"{parameter.name}={shown} must be {describe(kind)}.") from None


def as_kind(value: Any, kind: Any) -> Any:
    """Return a value as one of a `kind`, or raise `WrongKind`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, typing.Iterator):  # a failed attempt would use it up
        value = list(value)
    choices = _choices(kind)
    if isinstance(value, pd.Series) and value.index.inferred_type == "string":
        # Its index names the entries, so it is a dict if one will do.
        for choice in (own for own in choices if typing.get_origin(own) is Mapping):
            with suppress(WrongKind):
                return _converted(value, choice)
    for attempt in (_as_it_is, _converted):
        for choice in choices:
            with suppress(WrongKind):
                return attempt(value, choice)
    raise WrongKind


def _choices(kind: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(kind) in (UnionType, typing.Union)
    return typing.get_args(kind) if is_union else (kind,)


def _as_it_is(value: Any, kind: Any) -> Any:
    """Accept a value of this kind. NumPy's numbers and arrays count as Python's."""
    container, inner = typing.get_origin(kind), typing.get_args(kind)
    is_switch = isinstance(value, bool | np.bool_)
    if kind is Any or kind is object:
        return value
    if container is Mapping and isinstance(value, Mapping):
        return {key: _as_entry(entry, inner[1]) for key, entry in value.items()}
    if container is tuple and _is_list(value, ordered=True) and len(value) == len(inner):
        return tuple(map(as_kind, value, inner))
    if container in (Iterable, Sequence) and _is_list(value, ordered=container is Sequence):
        entries = [as_kind(entry, inner[0]) for entry in value]
        if inner[0] is Hashable and len(entries) > 2 and set(entries) == {0, 1}:
            raise WrongKind  # a mask
        return value if isinstance(value, pd.Series) else entries  # its index may be of use
    if kind is bool:
        fits = is_switch
    elif kind is int:
        fits = isinstance(value, Integral) and not is_switch
    elif kind is float:
        fits = isinstance(value, Real) and not is_switch
    elif kind is Hashable:  # True equals 1, so a mask would pass for the labels 0 and 1
        fits = isinstance(value, Hashable) and not is_switch and value is not None
    else:
        fits = container is None and isinstance(value, kind)
    if not fits:
        raise WrongKind
    return value


def _converted(value: Any, kind: Any) -> Any:
    """Convert a value of another kind that can mean only one thing."""
    container = typing.get_origin(kind)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if kind is bool and is_number and value in (0, 1):
        return bool(value)
    if kind is int and is_number and float(value).is_integer():
        return int(value)
    if container is Mapping:
        return _as_it_is(_as_dict(value), kind)
    if container in (Iterable, Sequence):
        if isinstance(value, Mapping) and not value:
            return []
        if pd.api.types.is_scalar(value) and value is not None:
            return _as_it_is([value], kind)
    raise WrongKind


def _as_dict(value: Any) -> dict:
    """Read a series by its index, a list of pairs, or False for no entries."""
    if value is False:
        return {}
    if isinstance(value, pd.Series) and value.index.is_unique:
        return value.to_dict()
    if isinstance(value, list | tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in value):
        return dict(value)
    raise WrongKind


def _as_entry(value: Any, kind: Any) -> Any:
    """Check a dict's value. A number may serve as text, as a year does for a label."""
    if kind is str and isinstance(value, Real) and not isinstance(value, bool):
        return show(value)
    return as_kind(value, kind)


def _is_list(value: Any, ordered: bool) -> bool:
    """Say whether a value is a flat list of entries. A set is one only where order is of no use."""
    if isinstance(value, str | bytes | Mapping | pd.DataFrame) or getattr(value, "ndim", 1) != 1:
        return False
    if isinstance(value, Set) and not isinstance(value, KeysView):
        return not ordered
    return isinstance(value, Iterable)


def describe(kind: Any, plural: bool = False) -> str:
    """Name a kind in words, as in 'a number or a list of numbers'. None goes without saying."""
    words = []
    for choice in _choices(kind):
        container, inner = typing.get_origin(choice), typing.get_args(choice)
        if choice is NoneType:
            continue
        name = choice.__name__
        word = _NAMES.get(container or choice, (f"of the class {name}", name))[plural]
        if inner and not plural and inner[-1] not in (Any, object):
            word += f" of {describe(inner[-1], plural=True)}"
        words.append(word)
    return " or ".join(dict.fromkeys(words))
