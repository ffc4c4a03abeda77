"""Save a plan as JSON, and load it in this or any later release.

The format is described in docs/plan-file.md. Every key is spelt out here, so that renaming
something inside the package cannot change a file. To change the format, raise `VERSION`, add a step
that brings the last version's content up to it, and keep the test files of all earlier versions.
"""

import hashlib
import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from synthdid_py.design import labels
from synthdid_py.design.population import Population
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import Solution
from synthdid_py.errors import SynthdidError
from synthdid_py.writing import write_files

FORMAT = "synthdid_py plan"
VERSION = 2

Parts = tuple[Problem, Solution, tuple[str, ...]]  # the last are the notes


def write(path: str | PathLike, problem: Problem, solution: Solution, notes: Sequence[str]) -> None:
    """Write the parts of a plan, with the format's version and a checksum."""
    from synthdid_py import __version__

    content = _content(problem, solution, notes)
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(header | {"sha256": _checksum(content), "plan": content}, indent=1)
    write_files({path: f"{text}\n".encode()})


def read(path: str | PathLike) -> Parts:
    """Read what `write` wrote, in this or any earlier release."""
    name, raw = repr(str(path)), Path(path).expanduser().read_bytes()

    def damaged(reason: str) -> SynthdidError:
        return SynthdidError(f"The plan {name} is damaged: {reason}. Restore it from a copy.")

    try:
        file = json.loads(raw)
    except ValueError:
        if FORMAT.encode() in raw[:200] or not raw.strip():
            raise damaged("it is cut short or no longer valid JSON") from None
        file = None
    if not isinstance(file, dict) or file.get("format") != FORMAT:
        raise SynthdidError(f"{name} is not a plan written by Plan.save().")
    version = file.get("version")
    if type(version) is not int or version < 1:
        raise damaged("it has no version number")
    if version > VERSION:
        raise SynthdidError(
            f"The plan {name} has format version {version}, from synthdid_py "
            f"{file.get('written_by')}. This release reads up to version {VERSION}; upgrade it."
        )
    if file.get("sha256") != _checksum(file.get("plan")):
        raise damaged("it was changed after it was saved, as its checksum shows")
    try:
        content = file["plan"]
        for old in range(version, VERSION):
            content = _UPGRADES[old](content)
        return _parts(content)
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(f"an entry is missing or cannot be read ({error})") from error


def _checksum(content: object) -> str:
    """Hash the content, whatever the file's spacing and order of keys, and with 1.0 as 1."""

    def number(text: str) -> float | int:
        value = float(text)
        return int(value) if value.is_integer() else value

    plain = json.loads(json.dumps(content), parse_float=number)
    text = json.dumps(plain, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _content(problem: Problem, solution: Solution, notes: Sequence[str]) -> dict[str, Any]:
    population = problem.population
    return {
        "notes": list(notes),
        "options": {
            "method": problem.method,
            "standardize": problem.standardize,
            "xi": problem.xi,
            "penalty": list(problem.penalty),
            "min_treated": problem.min_treated,
            "max_treated": problem.max_treated,
            "max_controls": problem.max_controls,
            "inference": problem.inference,
            "min_weight": problem.min_weight,
            "budget": problem.budget,
            "seed": problem.seed,
            "include": np.flatnonzero(problem.include).tolist(),
            "exclude": np.flatnonzero(problem.exclude).tolist(),
            "cost": problem.cost.tolist(),
            "clusters": None if problem.groups is None else labels.encode(problem.groups),
            "cluster_of": problem.group.tolist(),
        },
        "solution": {
            "status": solution.status,
            "objective": solution.objective,
            "bound": solution.bound,
            "perfect_fit": solution.perfect,
            "treated": solution.treated.tolist(),
            "control": solution.control.tolist(),
        },
        "data": {
            "formula": population.formula,
            "outcome": population.outcome,
            "cluster": population.cluster,
            "weights": population.weights,
            "shape": population.shape,
            "blank": np.flatnonzero(population.blank).tolist(),
            "units": labels.encode(population.units),
            "periods": labels.encode(population.periods),
            "shares": population.shares.tolist(),
            "covariate_names": list(population.covariate_names),
            "covariates": population.covariates.tolist(),
            "outcomes": population.outcomes.tolist(),
        },
    }


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Add what version 1 implied: the paper's test, any number of controls, blank periods last."""
    data = dict(content["data"])
    n = len(data["periods"]["values"])
    data["blank"] = list(range(n - data.pop("blank_periods"), n))
    options = content["options"] | {"inference": "permutation", "max_controls": None}
    return content | {"data": data, "options": options}


_UPGRADES = {1: _from_version_1}


def _parts(content: dict[str, Any]) -> Parts:
    data, options, found = content["data"], content["options"], content["solution"]
    units, periods = labels.decode(data["units"]), labels.decode(data["periods"])

    def per_unit(values: list, *columns: int) -> np.ndarray:
        return np.array(values, float).reshape(len(units), *columns)

    population = Population(
        formula=data["formula"],
        outcome=data["outcome"],
        cluster=data["cluster"],
        weights=data["weights"],
        shape=data["shape"],
        units=units,
        periods=periods,
        blank=np.isin(np.arange(len(periods)), data["blank"]),
        outcomes=per_unit(data["outcomes"], len(periods)),
        covariate_names=tuple(data["covariate_names"]),
        covariates=per_unit(data["covariates"], len(data["covariate_names"])),
        shares=per_unit(data["shares"]),
    )
    problem = Problem(
        population=population,
        method=options["method"],
        standardize=options["standardize"],
        xi=options["xi"],
        penalty=(options["penalty"][0], options["penalty"][1]),
        min_treated=options["min_treated"],
        max_treated=options["max_treated"],
        max_controls=options["max_controls"],
        min_weight=options["min_weight"],
        include=np.isin(np.arange(len(units)), options["include"]),
        exclude=np.isin(np.arange(len(units)), options["exclude"]),
        cost=per_unit(options["cost"]),
        budget=options["budget"],
        group=per_unit(options["cluster_of"]).astype(np.intp),
        groups=options["clusters"] and labels.decode(options["clusters"]),
        seed=options["seed"],
        inference=options["inference"],
    )
    solution = Solution(
        treated=per_unit(found["treated"]),
        control=per_unit(found["control"]),
        objective=float(found["objective"]),
        bound=float(found["bound"]),
        status=found["status"],
        perfect=found["perfect_fit"],
    )
    return problem, solution, tuple(content["notes"])
