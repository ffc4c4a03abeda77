"""Derive command-line options from a function's signature and its numpydoc docstring."""

import argparse
import ast
import inspect
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from synthdid_py.errors import OptionError

Labels = Callable[[], Mapping[str, object]]  # the data's units, by the way they are typed


def dashed(name: str) -> str:
    """Spell a keyword as an option."""
    return "--" + name.replace("_", "-")


_KEYWORD = re.compile(
    r"""(?<![\w.-])([a-z_]+)=(
        '[^']*' | "[^"]*"                     # text
        | \[[^][()]*\] | \([^][()]*\)         # a list or pair
        | [\w.-]*\w                           # a number, True, False or None
        | (?=[,. ])                           # the keyword alone
    )""",
    re.VERBOSE,
)


def in_flags(message: str, flags: Collection[str]) -> str:
    """Write the keywords in a message as options: ``reps=5`` becomes ``--reps 5``."""

    def option(keyword: re.Match) -> str:
        name, value = keyword.groups()
        if dashed(name) not in flags:
            return keyword[0]
        if value in ("True", "False") and dashed(f"no_{name}") in flags:
            return dashed(name if value == "True" else f"no_{name}")
        if value.startswith(("[", "(")):
            return f'{dashed(name)} "{value}"'
        if value.startswith("'-"):  # after a space it would pass for another option
            return f"{dashed(name)}={value}"
        return (dashed(name) + " " + re.sub(r"^'(\w+)'$", r"\1", value)).strip()

    return _KEYWORD.sub(option, message)


@dataclass(frozen=True)
class Flag:
    """One keyword of a function. `kinds` holds the members of its annotation."""

    name: str
    kinds: tuple[Any, ...]
    default: Any
    choices: tuple[str, ...]
    help: str

    @property
    def takes_several(self) -> bool:
        """Whether the keyword may be a list or a dict."""
        return any(map(_is_collection, self.kinds))

    def add_to(self, group: argparse._ActionsContainer) -> None:
        """Add the option. It keeps its words as typed, and is absent unless it was given."""
        settings: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if self.kinds != (bool,):
            shown = "{" + "|".join(self.choices) + "}" if self.choices else self.name.upper()
            settings = {"metavar": shown, "required": self.default is inspect.Parameter.empty}
            settings |= {"nargs": "+", "action": "extend"} if self.takes_several else {}
        text = self.help.replace("%", "%%")
        group.add_argument(dashed(self.name), default=argparse.SUPPRESS, help=text, **settings)

    def value(self, given: bool | str | list[str], labels: Labels = dict) -> Any:
        """Turn the words that were typed into the keyword's value."""
        if isinstance(given, bool):
            return given
        words = [given] if isinstance(given, str) else given
        if not self.takes_several:
            return self._scalar(" ".join(words), self.kinds)
        if words[0].startswith(("[", "{", "(")):
            return _literal(" ".join(words), self.name)
        inner = tuple(k for kind in self.kinds for k in _leaves(kind))
        known = labels() if Hashable in inner or object in inner else {}
        words = [
            part.strip()
            for word in words
            for part in ([word] if word in known else word.split(","))
        ]
        if any(get_origin(k) in (Mapping, dict) for k in self.kinds) and "=" in "".join(words):
            return self._pairs(words)
        is_pair = any(get_origin(kind) is tuple for kind in self.kinds)
        values = [known[w] if w in known else self._scalar(w, inner, is_pair) for w in words]
        if len(values) == 1 and set(self.kinds) & {str, int, float}:
            return values[0]
        return tuple(values) if is_pair else values

    def _pairs(self, words: list[str]) -> dict[str, Any]:
        pairs = dict(word.split("=", 1) for word in words if "=" in word)
        if len(pairs) < len(words):
            raise OptionError(
                f"{dashed(self.name)} takes names, or NAME=VALUE pairs with each name once. For "
                "anything else, quote a list or dict as Python writes it."
            )
        return {key: self._scalar(text, (object,)) for key, text in pairs.items()}

    def _scalar(self, word: str, kinds: tuple[Any, ...], is_item: bool = False) -> Any:
        if word.lower() == "none" and NoneType in kinds and (is_item or self.default is not None):
            return None
        if bool in kinds and word.lower() in ("true", "false"):
            return word.lower() == "true"
        anything = object in kinds or Hashable in kinds
        for number in (int, float):
            if number in kinds or (anything and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", word)):
                try:
                    return number(word)
                except ValueError:
                    continue
        if str in kinds or anything:
            return word
        wanted = (
            "a number" if float in kinds else "a whole number" if int in kinds else "true or false"
        )
        raise OptionError(f"{dashed(self.name)} takes {wanted}, not {word!r}.")


def _is_collection(kind: Any) -> bool:
    base = get_origin(kind) or kind
    return isinstance(base, type) and base is not str and issubclass(base, Iterable)


def _members(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _leaves(kind: Any) -> tuple[Any, ...]:
    """List the types that a keyword's items may have."""
    if not _is_collection(kind):
        return (kind,)
    if get_origin(kind) in (Mapping, dict):
        return ()
    members = (member for item in get_args(kind) or (object,) for member in _members(item))
    return tuple(member for member in members if not _is_collection(member))


def _literal(text: str, name: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        raise OptionError(
            f"{dashed(name)} {text} is not a list or dict as Python writes them, with names in "
            "quotes."
        ) from None


def flags_of(function: Callable, *skipped: str) -> dict[str, Flag]:
    """Describe a function's keywords, without those that take Python objects such as a learner."""
    described, flags = _parameters(inspect.getdoc(function) or ""), {}
    for name, parameter in inspect.signature(function).parameters.items():
        kinds = _members(parameter.annotation)
        typable = [k for k in kinds if k in (str, int, float, bool, object) or _is_collection(k)]
        if name in ("self", "formula", "data", *skipped) or not typable:
            continue
        kind, text = described.get(name, ("", ""))
        default = parameter.default
        if default not in (None, inspect.Parameter.empty) and "Default" not in text:
            text += f" Default: {default}."
        choices = tuple(re.findall(r'"([^"]*)"', kind)) if kind.startswith("{") else ()
        flags[name] = Flag(name, kinds, default, choices, text.replace("`", "").strip())
    return flags


def _parameters(docstring: str) -> dict[str, tuple[str, str]]:
    """Return each parameter's type and description."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=\n\n\S|\Z)", docstring, re.MULTILINE | re.DOTALL)
    found: dict[str, tuple[str, str]] = {}
    for entry in re.split(r"\n(?=\S)", section[1] if section else ""):
        heading, _, text = entry.partition("\n")
        names, _, kind = heading.partition(" : ")
        found |= dict.fromkeys(names.split(", "), (kind, " ".join(text.split())))
    return found


def keywords(
    flags: Mapping[str, Flag], given: Mapping[str, Any], labels: Labels = dict
) -> dict[str, Any]:
    """Return the values of those `flags` that were given."""
    return {name: flag.value(given[name], labels) for name, flag in flags.items() if name in given}
