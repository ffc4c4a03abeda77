"""The command `demo`."""

from pathlib import Path

import synthdid_py as sd
from synthdid_py.cli.output import draw
from synthdid_py.writing import WriteError, write_files


def demo(folder: Path) -> None:
    """Print spt beside twfe on real data, and write their table and two figures to `folder`."""
    data = sd.datasets.death_penalty()
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Name another with --out."
        ) from error
    print("Did New York's return to the death penalty in 1995 change county murder rates?\n")
    formula = "murdrate ~ treat | county + year"
    bounded = sd.spt(formula, data, cluster="state")
    fits = [sd.twfe(formula, data, cluster="state"), bounded]
    labels = {"treat": "Death penalty", "murdrate": "murders per 10,000"}
    print(*fits, sd.etable(fits, "text", labels=labels), sep="\n\n")
    files = {
        folder / "table.tex": str(sd.etable(fits, "tex", labels=labels)).encode(),
        folder / "event_study.png": draw(lambda: sd.iplot(fits, labels=labels), "png"),
        folder / "frontier.png": draw(bounded.plot_frontier, "png"),
    }
    write_files(files)
    print(f"\nWrote table.tex, event_study.png and frontier.png to {folder}.")
