"""Run the Python blocks of the README and the manual, and the notebooks, in a scratch folder.

With ``--save``, the notebooks keep their new outputs.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]


def run_page(path: Path) -> None:
    """Run a page's blocks in order, with the page's own line numbers in any traceback."""
    text, names = path.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            exec(compile(code, str(path), "exec"), names)
    plt.close("all")


def run_notebook(path: Path, save: bool) -> None:
    """Run a notebook from top to bottom."""
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if save:
        for cell in notebook.cells:  # progress bars depend on the machine
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if "\r" not in out.get("text", "")]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    named = [Path(word).resolve() for word in sys.argv[1:] if word != "--save"]
    pages = [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("vignettes/*.ipynb")),
    ]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in named or pages:
            print(page.relative_to(ROOT), flush=True)
            run_notebook(page, "--save" in sys.argv) if page.suffix == ".ipynb" else run_page(page)
