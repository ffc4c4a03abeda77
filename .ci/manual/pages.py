"""Run a Markdown page's Python blocks, and keep what each prints and draws right after it."""

import contextlib
import io
import os
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

from manual import ROOT, figures, text
from synthdid_py import SynthdidWarning

FIGURES = ROOT / "docs" / "figures"
START, END = "<!-- output -->", "<!-- /output -->"
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```$\n?"
    rf"(?P<output>\s*{START}(?:(?!```python).)*?{END}\n?)?",  # it never spans another block
    re.MULTILINE | re.DOTALL,
)
MARKDOWN_TABLE = re.compile(r"^\|[-:| ]+\|$", re.MULTILINE)


def run(page: Path, save: bool) -> list[str]:
    """Run the blocks in order. Save their output, or list how the stored one differs."""
    source = page.read_text(encoding="utf-8")
    names: dict[str, object] = {"__name__": "__main__"}
    files: dict[Path, bytes] = {}
    rewritten, faults, done = "", [], 0
    text.fix_the_layout()

    for block in BLOCK.finditer(source):
        line = source.count("\n", 0, block.start()) + 1
        printed = execute("\n" * line + block["code"], page, names)
        parts = [fenced(printed)] if printed else []
        for number in plt.get_fignums():
            figure, file = plt.figure(number), FIGURES / f"{prefix(page)}-{len(files) + 1}.png"
            files[file] = figures.png(figure)
            link = Path(os.path.relpath(file, page.parent)).as_posix()
            parts.append(f"![{figures.description(figure)}]({link})")
        plt.close("all")

        output = "\n" + "\n\n".join([START, *parts, END]) + "\n" if parts else ""
        if output and not block["output"]:
            faults.append(f"the output of the block at line {line} is missing")
        elif change := text.difference(block["output"] or "", output):
            faults.append(f"the output of the block at line {line} is stale: {change}")
        rewritten += source[done : block.end("code")] + "```\n" + output
        done = block.end()

    if stray := re.search(f"^({START}|{END})$", BLOCK.sub("", source), re.MULTILINE):
        raise SystemExit(f"{page.relative_to(ROOT)}: delete the {stray[0]} that follows no block")
    if not save:
        return faults + figure_faults(page, files)
    page.write_text(rewritten + source[done:], encoding="utf-8")
    save_figures(page, files)
    return []


def execute(code: str, page: Path, names: dict[str, object]) -> str:
    """Run a block, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", SynthdidWarning)  # results repeat them as notes
        exec(compile(code, str(page), "exec"), names)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def fenced(printed: str) -> str:
    """Put output in a text block, unless it holds a Markdown table, which shows as a table."""
    return printed if MARKDOWN_TABLE.search(printed) else f"```text\n{printed}\n```"


def prefix(page: Path) -> str:
    """Name a page's figures after it: docs/validation/sc.md has validation-sc-1.png."""
    parts = page.relative_to(ROOT).with_suffix("").parts
    return "-".join(part.lower() for part in parts if part != "docs")


def stored_figures(page: Path) -> set[Path]:
    """Find the files that are named after a page."""
    return {file for file in FIGURES.glob("*.png") if file.stem.rpartition("-")[0] == prefix(page)}


def figures_without_page(pages: list[Path]) -> list[Path]:
    """Find the files that are named after none of the pages."""
    return sorted(set(FIGURES.glob("*.png")).difference(*map(stored_figures, pages)))


def figure_faults(page: Path, files: dict[Path, bytes]) -> list[str]:
    """List the page's figures that are left over, missing or stale."""
    faults = [f"no block makes {file.name}" for file in sorted(stored_figures(page) - set(files))]
    for file, new in files.items():
        if not file.exists():
            faults.append(f"{file.name} is missing")
        elif change := figures.difference(file.read_bytes(), new):
            faults.append(f"{file.name} is stale: {change}")
    return faults


def save_figures(page: Path, files: dict[Path, bytes]) -> None:
    """Replace the page's figures."""
    FIGURES.mkdir(exist_ok=True)
    for file in stored_figures(page):
        file.unlink()
    for file, new in files.items():
        file.write_bytes(new)
