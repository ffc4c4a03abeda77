"""The command `demo`."""

from pathlib import Path
from typing import cast

import synthdid_py as sd
from synthdid_py.appendix.api import Request, appendix_files
from synthdid_py.cli.output import draw
from synthdid_py.writing import WriteError, write_files


def demo(folder: Path) -> None:
    """Print spt beside two other methods on real data, and write a paper's files to `folder`."""
    data = sd.datasets.death_penalty()
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Name another with --out."
        ) from error
    print("Did New York's return to the death penalty in 1995 change county murder rates?\n")
    formula = "murdrate ~ treat | county + year"
    both = sd.compare(formula, data, cluster="state", methods=["twfe", "sdid", "spt"])
    labels = {"treat": "Death penalty", "murdrate": "murders per 10,000"}
    bounded = cast("sd.SptResult", both["spt"])
    print(bounded, both.etable("text", labels=labels), sep="\n\n", flush=True)
    files = {
        folder / "table.tex": both.to_latex(labels=labels).encode(),
        folder / "event_study.png": draw(lambda: both.iplot(labels=labels), "png"),
        folder / "frontier.png": draw(lambda: bounded.plot_frontier(labels=labels), "png"),
    }
    appendices = [folder / "appendix.tex", folder / "appendix.html"]
    files |= appendix_files(both._columns(), appendices, Request(labels=labels))
    write_files(files)
    print(
        f"\nWrote table.tex, event_study.png and frontier.png to {folder}, and a robustness "
        "appendix as\nappendix.html and appendix.tex."
    )
