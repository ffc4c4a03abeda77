"""One fit, as text and as HTML."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape

import pandas as pd

from synthdid_py.notes import Note
from synthdid_py.report import numbers
from synthdid_py.report.view import ATTAINED, RANGE, FitView, interval_names

WIDTH = 88


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, facts about the data and the inference, the estimates, and notes."""

    title: str
    facts: Mapping[str, str]
    fit: FitView
    notes: tuple[str, ...]

    def _table(self) -> pd.DataFrame:
        fit, rows = self.fit, {}
        for name, row in fit.tidy.iterrows():
            digits = numbers.decimals(row)
            cells = {key: numbers.number(row[key], digits) for key in ("Estimate", "Std. Error")}
            if fit.is_set:
                cells["Effect range"] = numbers.span(row[RANGE[0]], row[RANGE[1]], digits)
            heading = f"{fit.level} confidence {'set' if fit.is_set else 'interval'}"
            if ATTAINED[0] in row:
                heading = "Confidence set (level)"
            cells[heading] = numbers.confidence(row, interval_names(fit.alpha), digits)
            pvalue = numbers.pvalue(row["Pr(>|t|)"])
            mark = "†" if pvalue and not fit.allows_stars(name) else ""
            rows[name] = cells | {"p-value": pvalue + mark}
        table = pd.DataFrame.from_dict(rows, orient="index")
        return table.loc[:, (table != "").any()]

    def _marked_notes(self) -> list[str]:
        """Give a dagger to the notes that put one on a p-value."""

        def marks(note: str) -> bool:
            return isinstance(note, Note) and not note.stars and note.scope in ("all", "subgroup")

        return [f"† {note}" if marks(note) else note for note in self.notes]

    def __repr__(self) -> str:
        from tabulate import tabulate

        indent = max(map(len, self.facts)) + 2
        table = self._table()
        lines = [self.title, "=" * len(self.title)]
        lines += [_wrap(text, f"{name}:".ljust(indent)) for name, text in self.facts.items()]
        align = ["left"] + ["right"] * table.shape[1]
        lines += ["", tabulate(table, headers="keys", disable_numparse=True, colalign=align)]
        if self.notes:
            lines += ["", "Notes:", *(_wrap(note, "- ") for note in self._marked_notes())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = ' style="text-align:left"'
        facts = "".join(
            f"<tr><th{left}>{escape(name)}</th><td{left}>{escape(text)}</td></tr>"
            for name, text in self.facts.items()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._marked_notes())
        # The classes keep notebooks from reading a label with two dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>'
            f"<table>{facts}</table>{self._table().to_html(border=0)}"
            f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )


def _wrap(text: str, prefix: str) -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=prefix,
        subsequent_indent=" " * len(prefix),
        break_on_hyphens=False,
        break_long_words=False,
    )
