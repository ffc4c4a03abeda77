"""Run the examples of the README, the manual and the notebooks, and check their stored output.

    python .ci/examples.py [--save] [FILE ...]

With ``--save``, the output and the figures are rewritten instead.
"""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from manual import ROOT, notebooks, pages


def all_files() -> list[Path]:
    """List the files that may hold examples."""
    patterns = ("README.md", "docs/**/*.md", "vignettes/*.ipynb")
    return [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]


def run(path: Path, save: bool) -> list[str]:
    """Run one file in an empty folder, and return what is wrong with its stored output."""
    kind = notebooks if path.suffix == ".ipynb" else pages
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return kind.run(path, save)


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="default: all")
    parser.add_argument("--save", action="store_true", help="rewrite the output and the figures")
    arguments = parser.parse_args()
    plt.switch_backend("Agg")

    failures = []
    for path in [path.resolve() for path in arguments.files] or all_files():
        name = path.relative_to(ROOT)
        print(name, flush=True)
        if faults := run(path, arguments.save):
            failures += [f"{name}: {fault}" for fault in faults]
            failures.append(f"  Run: python .ci/examples.py --save {name}")

    for figure in pages.figures_without_page(all_files()):
        if arguments.save:
            figure.unlink()
        else:
            failures.append(f"{figure.relative_to(ROOT)}: no page makes this figure")
            failures.append("  Run: python .ci/examples.py --save")

    for line in failures:
        print(line, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
