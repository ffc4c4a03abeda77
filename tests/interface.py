"""Describe what the package offers to programs: its names, parameters and command-line flags.

To store the interface of a release, run this file with that release first on the path:

    PYTHONPATH=<release> python tests/interface.py > tests/released/<commit>/interface.json
"""

import dataclasses
import inspect
import json

import synthdid_py as sd
from synthdid_py.cli.main import _parser


def parameters(value):
    """Give each parameter as 'name kind', in order, with 'required' if it has no default."""
    if not inspect.isfunction(inspect.unwrap(value)):
        return []
    described = []
    for name, parameter in inspect.signature(value).parameters.items():
        kind = parameter.kind.name.lower()
        required = parameter.default is parameter.empty and not kind.startswith("var_")
        described.append(f"{name} {kind}" + " required" * required)
    return described


def members(owner):
    """Return the public members of a module or class, by name."""
    if inspect.ismodule(owner):
        return {name: getattr(owner, name) for name in owner.__all__}
    if not inspect.isclass(owner) or issubclass(owner, Exception):
        return {}
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    names = {*dir(owner), *(field.name for field in fields)}
    return {name: getattr(owner, name, None) for name in sorted(names) if name[0] != "_"}


def names(owner=sd, prefix="sd"):
    """Return the parameters of every public name, such as 'sd.Plan.save'."""
    found = {}
    for name, value in members(owner).items():
        found[f"{prefix}.{name}"] = parameters(value)
        found |= names(value, f"{prefix}.{name}")
    return found


def flags():
    """Return the flags of the program and of each of its commands."""
    parser, commands = _parser()
    return {name: command.flags() for name, command in {"synthdid": parser, **commands}.items()}


if __name__ == "__main__":
    entries = names() | flags()
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    print("{", ",\n".join(lines), "}", sep="\n")
