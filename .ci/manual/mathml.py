"""A hook for mkdocs: write the equations as MathML, so that the site needs no script for them."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

# What pymdownx.arithmatex makes of $$...$$ and $...$.
EQUATION = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    """Convert a page's equations."""
    return EQUATION.sub(as_mathml, content)


def as_mathml(match: re.Match[str]) -> str:
    """Convert one. A command that the converter does not know fails the build."""
    tag, latex = match[1], html.unescape(match[2])
    if tag == "div":  # as TeX does, put the index of a sum below it, also within brackets
        latex = re.sub(r"\\(sum|min|max)_", r"\\\1\\limits_", latex)
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:
        raise PluginError(f"This equation has an unknown command: {latex}")
    return f'<{tag} class="equation">{mathml}</{tag}>'
