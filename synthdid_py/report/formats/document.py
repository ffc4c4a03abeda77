"""A document of paragraphs, tables, figures and code, as LaTeX or as one HTML file."""

import base64
import html
import io
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from synthdid_py.errors import OptionError
from synthdid_py.report.formats.html import to_html
from synthdid_py.report.formats.latex import environment, to_latex
from synthdid_py.report.formats.latex_text import escape
from synthdid_py.report.formats.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDINGS = (".tex", ".html", ".htm")
PREAMBLE = r"""\documentclass{article}
\usepackage{booktabs}
\usepackage{graphicx}
\renewcommand{\thesection}{A.\arabic{section}}
\renewcommand{\thetable}{A\arabic{table}}
\renewcommand{\thefigure}{A\arabic{figure}}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\setlength{\emergencystretch}{3em}
\begin{document}"""
STYLE = (
    "body{font-family:Georgia,serif;line-height:1.45;max-width:46em;margin:2em auto;padding:0 1em}"
    "figure,.mathjax_ignore{margin:1.5em 0;overflow-x:auto}img{width:36em;max-width:100%}"
    "caption{padding-bottom:0.4em}pre{background:#f4f4f4;padding:1em;overflow-x:auto}"
)


class Picture(NamedTuple):
    """A figure. Its `name` is that of its file, after the document's own."""

    name: str
    figure: "Figure"
    caption: str

    def saved(self, kind: str) -> bytes:
        """Render the figure as 'pdf' or 'svg', without a date that would change at every run."""
        buffer = io.BytesIO()
        undated: Any = {"CreationDate" if kind == "pdf" else "Date": None}
        self.figure.savefig(buffer, format=kind, metadata=undated)
        return buffer.getvalue()


class Code(NamedTuple):
    """Lines of a program, in ASCII."""

    lines: list[str]


Block = str | Table | Picture | Code  # text is a paragraph


@dataclass(frozen=True)
class Document:
    """A title, and the blocks of each section by its heading."""

    title: str
    sections: dict[str, Sequence[Block]]

    def files(self, path: Path, standalone: bool) -> dict[Path, bytes]:
        """Return the file that `path` names and, for LaTeX, those of the figures beside it."""
        if path.suffix.lower() == ".tex":
            return self._latex(path, standalone)
        return {path: self._html().encode()}

    def _latex(self, path: Path, standalone: bool) -> dict[Path, bytes]:
        files, lines = {}, []
        if standalone:
            lines += [PREAMBLE, rf"\begin{{center}}\Large {escape(self.title)}\end{{center}}"]
        for heading, blocks in self.sections.items():
            lines.append(rf"\section{{{escape(heading)}}}")
            for block in blocks:
                if isinstance(block, Table):
                    lines.append(to_latex(block, floating=False))
                elif isinstance(block, Picture):
                    name = f"{_plain_stem(path)}-{block.name}.pdf"
                    files[path.with_name(name)] = block.saved("pdf")
                    lines.append(_latex_figure(name, block.caption))
                elif isinstance(block, Code):
                    code = "\n".join(block.lines)
                    lines.append(f"{{\\small\\begin{{verbatim}}\n{code}\n\\end{{verbatim}}\\par}}")
                else:
                    lines.append(escape(block))
        if standalone:
            lines.append(r"\end{document}")
        return {path: ("\n\n".join(lines) + "\n").encode(), **files}

    def _html(self) -> str:
        title, n_tables, n_figures = html.escape(self.title), 0, 0
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        ]
        for number, (heading, blocks) in enumerate(self.sections.items(), 1):
            lines.append(f"<h2>A.{number} {html.escape(heading)}</h2>")
            for block in blocks:
                if isinstance(block, Table):
                    n_tables += 1
                    caption = f"Table A{n_tables}: {block.caption}"
                    lines.append(to_html(replace(block, caption=caption)))
                elif isinstance(block, Picture):
                    n_figures += 1
                    lines.append(_html_figure(block, n_figures))
                elif isinstance(block, Code):
                    code = html.escape("\n".join(block.lines))
                    lines.append(f"<pre>{code}</pre>")
                else:
                    lines.append(f"<p>{html.escape(block)}</p>")
        return "\n".join([*lines, "</body>\n</html>\n"])


def check_ending(path: Path) -> None:
    """Refuse a file that is neither LaTeX nor HTML."""
    if path.suffix.lower() not in ENDINGS:
        raise OptionError(f"An appendix is LaTeX or HTML. End {str(path)!r} in .tex or .html.")


def _plain_stem(path: Path) -> str:
    """Start the figures' names as the document's, without the signs that LaTeX trips over."""
    if re.fullmatch(r"[A-Za-z0-9_-]+", path.stem):
        return path.stem
    # The checksum keeps apart two names that differ only in such signs.
    return f"{re.sub(r'[^A-Za-z0-9_-]', '', path.stem)}{zlib.crc32(path.stem.encode()):08x}"


def _latex_figure(file: str, caption: str) -> str:
    size = r"width=0.85\linewidth,height=0.85\textheight,keepaspectratio"
    lines = [rf"\includegraphics[{size}]{{{file}}}", rf"\caption{{{escape(caption)}}}"]
    return "\n".join(environment("figure", lines, floating=False))


def _html_figure(picture: Picture, number: int) -> str:
    drawing, caption = base64.b64encode(picture.saved("svg")).decode(), html.escape(picture.caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/svg+xml;base64,{drawing}">\n'
        f"<figcaption>Figure A{number}: {caption}</figcaption></figure>"
    )
