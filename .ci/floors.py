"""Print the lowest versions that pyproject.toml allows, as a constraints file for pip."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [entry for extra in project["optional-dependencies"].values() for entry in extra]
    for requirement in project["dependencies"] + extras:
        if floor := re.match(r"([\w.-]+)[^>;]*>=\s*([\w.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")
        elif requirement in project["dependencies"]:
            raise SystemExit(f"Give {requirement} a lowest version in pyproject.toml.")
