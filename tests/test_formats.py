"""Tables in LaTeX, Word, Excel, CSV and Typst: they compile or open, and text stays text."""

import csv
import pickle
import unicodedata

import docx
import openpyxl
import pytest
from printing import KINDS, compared, compile_tables, needs_latex

import synthdid_py as sd
from synthdid_py.report.formats import latex_text

RISKY = {"y": "=1+1", "treat": "-2+3", "TWFE": "#N/A", "SDID": "Δ ≥ CO₂ ą 日本\x07"}
LAYOUT = {"groups": {"DiD": 2, "Weighted": 2}, "rows": {"007": ["@a", "1-2", "+b", "1e5"]}}


@needs_latex
def test_default_tables_fit_an_articles_line_and_page(tmp_path):
    tables = [compared(kind).to_latex() for kind in KINDS]
    tables.append(compared("long").to_latex(event_study=True))
    tables.append(compared("few donors").to_latex(event_study=True, caption="Events", label="t"))
    wordy = {
        "treat": "A law that came with a very long name, and was never shortened",
        "SPT": "Synthetic parallel trends",
    }
    tables.append(compared("daily").to_latex(labels=wordy, **LAYOUT))
    tables.append(sd.etable({"A": compared("short"), "B": compared("daily")}, "tex", panels=True))
    for size in ("10pt", "12pt"):
        compile_tables(tmp_path, tables, size)
    assert tables[6].count(r"\label{t}") == 1 and "Events (continued)" in tables[6]
    assert all(tables[5].count(f"\n${time}$ &") == 1 for time in range(-97, 8))


@needs_latex
def test_greek_signs_and_latin_accents_compile(tmp_path):
    blocks = [*range(0xC0, 0x180), *range(0x218, 0x21C), *range(0x2080, 0x208F), 0x1E47, 0x1EAD]
    letters = [chr(code) for code in blocks if chr(code) not in "ĦħĸŦŧ"]
    signs = [*latex_text.TEXT, *letters, *"²³¹⁴ⁿᵢₜ½ﬁ", "β\u0302", "y\u0304", "e\u0301", "a\u2009b"]
    notes = [" ".join(signs[i : i + 20]) for i in range(0, len(signs), 20)]
    labels = {"y": "Δ log CO₂, Łódź", "treat": "Age ≥ 65"}
    table = compared("short").to_latex(labels=labels, caption="β² in Kraków, ą", notes=notes)
    assert (
        table.isascii() and r"\ensuremath{\Delta} log CO\textsubscript{2}, \L{}\'{o}d\'{z}" in table
    )
    compile_tables(tmp_path, [table])


def test_greek_letters_get_their_own_commands():
    for letter, command in latex_text._greek().items():
        if not command.startswith(r"\mathrm"):
            name = unicodedata.name(letter).replace("LAMDA", "LAMBDA").lower()
            assert name.endswith(" " + command[1:].lower().removeprefix("var"))
            assert command[1].isupper() == letter.isupper()


def test_a_script_that_pdflatex_lacks_is_kept_with_one_warning(tmp_path):
    with pytest.warns(sd.SynthdidWarning, match="cannot set 日, 本 in '日本'.*xelatex") as caught:
        table = compared("short").to_latex(tmp_path / "t.tex", labels={"y": "日本"})
    assert len(caught) == 1 and "日本" in table


@needs_latex
def test_a_label_marked_as_latex_stays_latex_and_is_text_elsewhere(tmp_path):
    beta, name = sd.Latex(r"$\hat\beta_1$ (\%)"), sd.Latex(r"\textsc{Ours}", text="Our method")
    fits = {name: compared("short")["twfe"]}
    options = {"labels": {"treat": beta}, "groups": [beta], "rows": {name: beta}, "notes": beta}
    table = sd.etable(fits, "tex", caption=beta, **options)
    assert table.count(beta.source) == 5 and table.count(name.source) == 2
    compile_tables(tmp_path, [table])
    text = sd.etable(fits, "text", **options)
    assert "β_1 (%)" in text and "† Our method: " in text and "\\" not in text
    copy = pickle.loads(pickle.dumps(name))
    assert (copy, copy.source) == (name, name.source)


def in_word(path):
    document = docx.Document(path)
    cells = [cell.text for row in document.tables[0].rows for cell in row.cells]
    return cells + [paragraph.text for paragraph in document.paragraphs]


def in_excel(path):
    cells = [c for row in openpyxl.load_workbook(path).active.iter_rows() for c in row if c.value]
    assert {cell.data_type for cell in cells} == {"s"}
    return [cell.value for cell in cells]


@pytest.mark.parametrize("name, read", [("t.docx", in_word), ("t.XLSX", in_excel)])
def test_word_and_excel_hold_every_cell_and_note_as_text(tmp_path, name, read):
    both = compared("few donors")
    shown = both.etable(file_name=tmp_path / name, labels=RISKY, caption="Table 1", **LAYOUT)
    assert "<table" in shown._repr_html_()
    found = {text.replace("\N{MINUS SIGN}", "-").strip() for text in read(tmp_path / name)}
    frame = both.etable("df", labels=RISKY, rows=LAYOUT["rows"])
    expected = {*frame.index, *frame.to_numpy().ravel(), *frame.attrs["notes"], "#N/A", "Table 1"}
    assert {text.replace("\x07", " ") for text in expected} - {""} <= found
    assert "Δ ≥ CO₂ ą 日本" in found and any("unbounded" in text for text in found)


def test_csv_gives_a_spreadsheet_no_formula_and_no_wrong_number(tmp_path):
    both = compared("daily")
    both.etable(file_name=tmp_path / "t.csv", labels=RISKY, **LAYOUT)
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert {len(row) for row in rows} == {5} and rows[1][0] == "'-2+3"
    assert rows[2][1] == f"(SE {both['twfe'].se().iloc[0]:.0f})" and rows[2][4].startswith("[")
    by_name = {row[0]: row[1] for row in rows}
    assert (by_name["Outcome"], by_name["Observations"], by_name["007"]) == ("'=1+1", "3600", "'@a")
    assert any("unreliable" in name for name in by_name)


def test_groups_and_panels_compile_in_typst(tmp_path):
    typst = pytest.importorskip("typst")
    panels = {"A": compared("short"), "B": compared("daily")}
    sd.etable(panels, file_name=tmp_path / "t.typ", panels=True, **LAYOUT)
    assert typst.compile(str(tmp_path / "t.typ")).startswith(b"%PDF")
