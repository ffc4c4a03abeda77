"""Read the fixed effects after the bar. `data.roles` finds the unit and the time among them."""

import ast
import re
from collections.abc import Container
from typing import NamedTuple

from synthdid_py.data.formula.atoms import (
    Term,
    Token,
    Variable,
    is_number,
    read_atom,
    read_variable,
)
from synthdid_py.data.formula.expressions import FormulaError, call, dotted_name, parse_expression

_SLOPES = re.compile(r"([\w.]+|`[^`]*`|[\w.]+\(.*\))\[(.*)\]", re.DOTALL)


class Effect(NamedTuple):
    """A constant (if `intercept`) and `slopes` for each combination of the `groups`' levels.

    `time` is the one of the groups that the user marked as ``time(year)``, if any.
    """

    name: str
    groups: Term
    slopes: Term = ()
    intercept: bool = True
    time: Variable | None = None

    @property
    def variable(self) -> Variable:
        """The groups as one variable."""
        if len(self.groups) == 1:
            return self.groups[0]
        name = "^".join(group.name for group in self.groups)
        return Variable(name, call("interaction", *(group.node for group in self.groups)))


def read_effects(tokens: list[Token], columns: Container[str] | None) -> list[Effect]:
    """Return the effects with a constant in the order written, then those with slopes alone."""
    pieces: list[list[Token]] = [[]]
    if tokens and (tokens[0].text, tokens[-1].text) == ("(", ")"):
        tokens = tokens[1:-1]
    for token in tokens:
        if token.text in ("(", ")"):
            raise FormulaError("has parentheses after '|'; write (a + b)^t out, as a^t + b^t")
        if token.text == "+":
            pieces.append([])
        else:
            pieces[-1].append(token)
    effects = _merged([_effect(p, columns) for p in pieces if p and not _is_intercept(p)])
    if sum(effect.intercept for effect in effects) < 2:
        raise FormulaError("needs two different names after '|': the unit, then the time")
    if len({effect.time for effect in effects if effect.time}) > 1:
        raise FormulaError("marks more than one variable with time(); mark just one")
    return sorted(effects, key=lambda effect: not effect.intercept)


def _is_intercept(piece: list[Token]) -> bool:
    return [token.text for token in piece] in (["0"], ["1"], ["-", "1"])


def _effect(piece: list[Token], columns: Container[str] | None) -> Effect:
    """Read ``a``, ``a^b``, ``a[x]``, ``a[[x]]``, or reghdfe's ``a#b``, ``a#c.x`` and ``a##c.x``."""
    if _is_intercept(piece[-2:]) and len(piece) > 2:
        piece = piece[:-2]
    name = "".join(token.text for token in piece)
    operands, operators = piece[::2], {token.text for token in piece[1::2]}
    malformed = len(piece) % 2 == 0 or any(token.is_operator for token in operands)
    if malformed or not operators <= {"^", ":", "#", "##"}:
        raise FormulaError(
            f"has {' '.join(token.text for token in piece)!r} after '|'; join fixed effects with "
            "+, interact them as a^b, and give them slopes as a[x]"
        )
    groups: list[Variable] = []
    slopes: list[Variable] = []
    intercept, time = True, None
    for token in operands:
        text = token.text
        if is_number(text):
            raise FormulaError(f"has {name!r} after '|'; write unit trends as id[t, I(t^2)]")
        if found := _SLOPES.fullmatch(text):
            text, inner = found.groups()
            intercept = not inner.startswith("[")
            slopes += _slopes(inner if intercept else inner[1:-1])
        if text.startswith("c.") and operators & {"#", "##"}:
            if slopes:
                raise FormulaError(f"has {name!r} after '|'; write several slopes as id[t, I(t^2)]")
            intercept = "##" in operators
            slopes.append(read_variable(text[2:]))
        else:
            variable, *others = read_atom(text, columns)
            if others:
                raise FormulaError(
                    f"has {text!r} after '|'; write a[[x]] for slopes, or a^b for an interaction"
                )
            groups.append(_group(variable))
            if variable.function == "time":
                time = groups[-1]
    if not groups:
        raise FormulaError(f"has {name!r} after '|', which has no groups; put it before the bar")
    return Effect(name, tuple(dict.fromkeys(groups)), tuple(slopes), intercept, time)


def _group(variable: Variable) -> Variable:
    """Return what ``time(x)``, ``i.x`` or ``i(x)`` marks: every effect is a set of dummies."""
    tree = variable.tree
    if isinstance(tree, ast.Call) and variable.function == "time" and len(tree.args) == 1:
        return Variable.of(tree.args[0])
    if isinstance(tree, ast.Call) and re.match(r"i[.(]", variable.name):
        return Variable(dotted_name(tree.args[0]) or variable.name)
    return variable


def _slopes(source: str) -> list[Variable]:
    tree = parse_expression(f"c({source})")
    if not isinstance(tree, ast.Call) or not tree.args:
        raise FormulaError("has empty brackets after '|'; write a unit's trend as id[t]")
    if any(isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) for node in tree.args):
        raise FormulaError("has a sum in brackets after '|'; list several slopes as id[t, I(t^2)]")
    return [Variable.of(node) for node in tree.args]


def _merged(effects: list[Effect]) -> list[Effect]:
    """Join the effects on the same groups, as ``id + id[[t]]`` is ``id[t]``."""
    merged: dict[frozenset[Variable], Effect] = {}
    for effect in effects:
        earlier = merged.setdefault(frozenset(effect.groups), effect)
        if earlier != effect:
            merged[frozenset(effect.groups)] = Effect(
                f"{earlier.name} + {effect.name}",
                earlier.groups,
                tuple(dict.fromkeys(earlier.slopes + effect.slopes)),
                earlier.intercept or effect.intercept,
                earlier.time or effect.time,
            )
    return list(merged.values())
