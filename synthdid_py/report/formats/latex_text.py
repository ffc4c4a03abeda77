"""Turn text into LaTeX that pdflatex compiles without any package."""

import re
import unicodedata

from synthdid_py.errors import listing, warn
from synthdid_py.report.formats.table import one_line


class Latex(str):
    r"""A label, caption or note that is LaTeX already, and so is not escaped.

    Parameters
    ----------
    source : str
        What goes into a LaTeX table as it is.
    text : str, optional
        What other formats and figures show. Default: the source without its markup.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.twfe("murdrate ~ treat | county + year", sd.datasets.death_penalty())
    >>> labels = {"treat": sd.Latex(r"$\hat\beta$")}
    >>> r"$\hat\beta$ &" in fit.to_latex(labels=labels)
    True
    >>> sd.etable(fit, "df", labels=labels).index[0]
    'β'
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> "Latex":
        """As a string, it is the `text`."""
        label = super().__new__(cls, _without_markup(source) if text is None else text)
        label.source = source
        return label

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.source, str(self)


def _pairs(text: str) -> dict[str, str]:
    """Read words such as '±pm' as a character and the name of its command."""
    return {word[0]: "\\" + word[1:] for word in text.split()}


def _greek() -> dict[str, str]:
    small = (
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
        "varsigma sigma tau upsilon varphi chi psi omega"
    )
    capitals = (
        "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
    )
    letters = {}
    for first, names in ((0x3B1, small), (0x391, capitals)):
        for code, name in enumerate(names.split(), first):
            # Those that look like a Latin letter have no command.
            letters[chr(code)] = rf"\mathrm{{{name}}}" if len(name) == 1 else "\\" + name
    return letters


MATHS = _greek() | _pairs(
    "≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ∼sim ≃simeq ≡equiv ∝propto ≪ll ≫gg ±pm ∓mp ×times ÷div "
    "·cdot ⋅cdot ∗ast ∘circ •bullet √surd ∞infty ∑Sigma ∏Pi ∫smallint ∂partial ∇nabla ∆Delta µmu "
    "ϵepsilon ϕphi ϑvartheta ϱvarrho ℓell ∈in ∉notin ⊂subset ⊆subseteq ∩cap ∪cup ∅emptyset ∀forall "
    "∃exists ¬neg ∧wedge ∨vee ⊥perp ⊗otimes ∣mid →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow "
    "↓downarrow ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ⟨langle ⟩rangle †dagger ‡ddagger"
)
MATHS |= {"−": "-", "°": r"^\circ", "′": "'", "″": "''", "⁄": "/"}
# LaTeX has these only in the font encoding T1, which needs no package either.
IN_T1 = _pairs(
    "ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright „quotedblbase ‚quotesinglbase "
    '‹guilsinglleft ›guilsinglright "textquotedbl'
)
SIGNS = _pairs(
    "\\textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar ßss æae ÆAE "
    "œoe ŒOE øo ØO łl ŁL ıi £pounds €texteuro ¥textyen ¢textcent ₩textwon ₦textnaira ₱textpeso "
    "₫textdong §S ¶P ©copyright ®textregistered ™texttrademark ‰textperthousand ¿textquestiondown "
    "¡textexclamdown …dots –textendash —textemdash"
)
TEXT = {sign: command + "{}" for sign, command in SIGNS.items()}
TEXT |= {sign: "\\" + sign for sign in "&%$#_{}"}
TEXT |= {sign: rf"\ensuremath{{{command}}}" for sign, command in MATHS.items()}
TEXT |= {sign: rf"{{\fontencoding{{T1}}\selectfont{command}}}" for sign, command in IN_T1.items()}
TEXT |= {"[": "{[}", "*": "{*}"}  # either would be read as an argument of a line break before it
TEXT |= {"‘": "`", "’": "'", "ʼ": "'", "ʻ": "`", "“": "``", "”": "''", "‐": "-", "\xa0": "~"}
TEXT |= {"`": r"\textasciigrave{}"}  # LaTeX would curl it
# TeX's fonts join these pairs into a dash, a double quote or an inverted mark.
LIGATURES = {"--", "``", "''", ",,", "!`", "?`"}
# The combining marks, by their code point.
ACCENTS = {
    **{0x300: "`", 0x301: "'", 0x302: "^", 0x303: "~", 0x304: "=", 0x306: "u", 0x307: "."},
    **{0x308: '"', 0x30A: "r", 0x30B: "H", 0x30C: "v", 0x323: "d", 0x326: "textcommabelow"},
    **{0x327: "c", 0x328: "k", 0x331: "b"},
}
MATHS_ACCENTS = {0x301: "acute", 0x302: "hat", 0x303: "tilde", 0x304: "bar", 0x308: "ddot"}
OGONEK = 0x328


def escape(text: str) -> str:
    """Write text for LaTeX. Warn of the characters that pdflatex cannot set, which stay."""
    if isinstance(text, Latex):
        return text.source
    pieces, lacking = [""], []
    # LaTeX curls ' to the right. That suits an apostrophe, but not a text that quotes with it.
    quotes = re.search(r"(?<!\w)'", text)
    for character in _characters(one_line(text)):
        written = _character(character)
        if written is None:
            written = unicodedata.normalize("NFC", character)
            lacking.append(written)
        if quotes and character == "'":
            written = r"\textquotesingle{}"
        if pieces[-1][-1:] + written[:1] in LIGATURES:
            written = r"{\kern0pt}" + written
        pieces += [written] if written else []
    if lacking:
        warn(
            f"pdflatex cannot set {listing(dict.fromkeys(lacking))} in {str(text)!r}. Compile with "
            "xelatex or lualatex and a font that has them, or give the text another label."
        )
    return "".join(pieces)


def _characters(text: str) -> list[str]:
    """Split text into letters, each followed by its accents."""
    characters: list[str] = []
    for sign in unicodedata.normalize("NFC", text):
        if characters and unicodedata.combining(sign):
            characters[-1] += sign
        else:
            characters.append(sign)
    return characters


def _character(character: str) -> str | None:
    """Write one character, or return None if LaTeX alone cannot."""
    if character in TEXT:
        return TEXT[character]
    if character.isascii():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if marks:
        return _accented(letter, [ord(mark) for mark in marks])
    if unicodedata.category(character) == "Cf":  # invisible, as a soft hyphen is
        return ""
    # Unicode knows the plain form of subscripts, superscripts, fractions, ligatures and spaces.
    plain = unicodedata.normalize("NFKC", character)
    parts = [_character(part) for part in plain] if plain != character else [None]
    if None in parts:
        return None
    written, kind = "".join(map(str, parts)), unicodedata.decomposition(character).split()[0]
    if kind in ("<sub>", "<super>"):
        return rf"\text{kind[1:-1]}script{{{written}}}"
    return written


def _accented(letter: str, marks: list[int]) -> str | None:
    if letter in MATHS and all(mark in MATHS_ACCENTS for mark in marks):
        written = MATHS[letter]
        for mark in marks:
            written = rf"\{MATHS_ACCENTS[mark]}{{{written}}}"
        return rf"\ensuremath{{{written}}}"
    if not (letter.isascii() or letter in SIGNS) or not all(mark in ACCENTS for mark in marks):
        return None
    is_above = any(unicodedata.combining(chr(mark)) == 230 for mark in marks)
    written = "\\" + letter if letter in "ij" and is_above else TEXT.get(letter, letter)
    for mark in marks:
        written = rf"\{ACCENTS[mark]}{{{written}}}"
    return rf"{{\fontencoding{{T1}}\selectfont{written}}}" if OGONEK in marks else written


def _without_markup(source: str) -> str:
    """Replace the commands that stand for a character, and drop all other markup."""
    signs = {command: sign for sign, command in reversed((SIGNS | MATHS).items())}

    def plain(found: re.Match) -> str:
        if found[1]:  # an escaped sign, as in \%
            return found[1] if found[1] in "&%$#_{}" else " "
        return signs.get(found[0], "")

    return " ".join(re.sub(r"\\([^A-Za-z])|\\[A-Za-z]+|[${}]", plain, source).split())
