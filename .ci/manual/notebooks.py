"""Run a notebook, and keep or check its cells' outputs."""

import base64
import html
import re
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode

from manual import ROOT, figures, text

# A first cell, which is not saved, makes the kernel print and draw as the pages do.
SETUP = f"""
%matplotlib inline
import sys
sys.path.append({str(ROOT / ".ci")!r})
from manual import figures, text
from matplotlib.figure import Figure
text.fix_the_layout()
get_ipython().display_formatter.formatters["image/png"].for_type(Figure, figures.png)
"""


def run(path: Path, save: bool) -> list[str]:
    """Run the cells in order. Save their outputs, or list how the stored ones differ."""
    stored, new = nbformat.read(path, as_version=4), executed(path)
    if save:
        nbformat.write(new, path)
        return []

    faults = []
    for number, (was, now) in enumerate(zip(stored.cells, new.cells, strict=True), 1):
        if was.cell_type == "code" and (change := difference(was.outputs, now.outputs)):
            faults.append(f"the output of cell {number} is stale: {change}")
    return faults


def executed(path: Path) -> NotebookNode:
    """Return the notebook with new outputs."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute()
    del notebook.cells[0]

    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(cells, 1):
        # Progress bars and warnings depend on the machine's speed and paths.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for counted in (cell, *cell.outputs):
            if "execution_count" in counted:
                counted.execution_count = count
    return notebook


def difference(stored: list[NotebookNode], new: list[NotebookNode]) -> str | None:
    """Describe the first difference between two runs of a cell, if there is one."""
    if change := text.difference(" ".join(map(words, stored)), " ".join(map(words, new))):
        return change
    for was, now in zip(images(stored), images(new), strict=True):
        if change := figures.difference(was, now):
            return f"in its figure, {change}"
    return None


def words(output: NotebookNode) -> str:
    """Return the text that a reader sees."""
    data = output.get("data", {})
    if "image/png" in data:
        return "(figure)"
    if "text/html" in data:
        return html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", data["text/html"]))
    return data.get("text/plain") or output.get("text", "")


def images(outputs: list[NotebookNode]) -> list[bytes]:
    """Return the PNG files among a cell's outputs."""
    found = [output.get("data", {}).get("image/png") for output in outputs]
    return [base64.b64decode(image) for image in found if image]
