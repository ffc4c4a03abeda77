"""The command `demo`."""

from pathlib import Path

import synthdid_py as sd
from synthdid_py.cli.output import draw


def demo(folder: Path) -> None:
    """Print spt beside twfe on real data, and write their table and two figures to `folder`."""
    data = sd.datasets.death_penalty()
    print("Did New York's return to the death penalty in 1995 change county murder rates?\n")
    formula = "murdrate ~ treat | county + year"
    bounded = sd.spt(formula, data, cluster="state")
    fits = [sd.twfe(formula, data, cluster="state"), bounded]
    labels = {"treat": "Death penalty", "murdrate": "murders per 10,000"}
    print(*fits, sd.etable(fits, "text", labels=labels), sep="\n\n")
    folder.mkdir(parents=True, exist_ok=True)
    sd.etable(fits, file_name=folder / "table.tex", labels=labels)
    (folder / "event_study.png").write_bytes(draw(lambda: sd.iplot(fits, labels=labels), "png"))
    (folder / "frontier.png").write_bytes(draw(bounded.plot_frontier, "png"))
    print(f"\nWrote table.tex, event_study.png and frontier.png to {folder}.")
