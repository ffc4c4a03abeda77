"""Files of Stata, R, SPSS, SAS and Eurostat, archives, and the formats that are refused by name."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel

FIXTURES = Path(__file__).parent / "fixtures"
DATA = simulate("aggregate", donors=3)[["unit", "time", "treat", "y"]]
CSV = b"unit,y\na,1.5\nb,2\n"


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="data", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sd.read(tmp_path / name, **options)

    return save_and_read


def values(column):
    """List a column, with None for what is missing and dates as text."""
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    return [None if pd.isna(value) else str(value) if dated else value for value in column]


def stata(word, encoding, version):
    """Write a file that has `word` as a name, a value, a long string and both kinds of label."""
    raw = word.encode(encoding)
    blank = "Q" * len(raw)  # stands in for the bytes, which pandas would not write
    data = pd.DataFrame({blank: [1, 2], "text": [blank, "a"], "essay": [blank, "b"]})
    options = {"convert_strl": ["essay"]} if version >= 117 else {}
    file = io.BytesIO()
    data.to_stata(
        file, write_index=False, version=version, variable_labels={blank: blank},
        value_labels={blank: {1: blank}}, **options,
    )  # fmt: skip
    return file.getvalue().replace(blank.encode(), raw)


def assert_everywhere(frame, word):
    assert frame.to_dict("list") == {word: [1, 2], "text": [word, "a"], "essay": [word, "b"]}
    assert frame.attrs["variable_labels"] == {word: word}
    assert frame.attrs["value_labels"] == {word: {1: word}}


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_text_in_any_encoding_and_under_any_ending(read, version):
    for word in ("São_€", "Москва"):
        frame = read(stata(word, "utf-8", version), "export.csv")
        assert_everywhere(frame, word)
        assert frame.attrs["notes"] == []
    frame = read(stata("Québec_€", "cp1252", version))
    assert_everywhere(frame, "Québec_€")
    assert "cp1252" in frame.attrs["notes"][0]
    for word, encoding in (("Łódź_ą", "cp1250"), ("Москва", "cp1251"), ("北京市", "gbk")):
        content = stata(word, encoding, version)
        assert_everywhere(read(content, encoding=encoding), word)
        assert "encoding=" in read(content).attrs["notes"][0]
    with pytest.raises(sd.SynthdidError, match="not written in utf-8"):
        read(stata("Québec", "cp1252", version), encoding="utf-8")
    with pytest.raises(sd.SynthdidError, match="not known"):
        read(stata("Quebec", "ascii", version), encoding="utf-9")


def test_r_columns_are_what_r_shows():
    frame = sd.read(FIXTURES / "panel.rds")
    assert {name: values(frame[name]) for name in frame} == {
        "city": ["São Paulo", None, "Québec", "NA"],
        "year": [2001, 2002, 2003, 2004],
        "y": [1.5, None, -2, 0],
        "count": [1, None, 3, 4],
        "treat": [1, 0, None, 1],
        "size": ["small", "große", None, "small"],
        "day": ["2020-01-31 00:00:00", None, "1959-12-31 00:00:00", "2020-03-01 00:00:00"],
        "clock": ["2020-01-01 00:00:00", None, "2020-07-01 00:00:00", "2020-07-01 12:30:00"],
        "month": ["2019-12", "2020-01", None, "1960-01"],
        "quarter": ["2019Q4", "2020Q1", None, "1960Q1"],
        "id": [2**53 + 1, None, -1, 0],
        "code": ["7", None, "9", "10"],
        "state": [1, 2, None, 1],
        "income": [10, None, None, 20],
        "scaled": [-1, -1, 1, 1],
    }
    assert frame["size"].dtype == pd.CategoricalDtype(["small", "große"], ordered=True)
    assert frame.attrs["variable_labels"] == {"y": "Sales in €", "state": "State"}
    assert frame.attrs["value_labels"] == {"state": {1: "Ohio", 2: "Åland"}}
    assert "Left out 'nested'" in frame.attrs["notes"][0]
    assert sd.read(FIXTURES / "panel.rds", missing="small")["size"].count() == 1


def test_r_workspaces(read):
    frame = read((FIXTURES / "one.RData").read_bytes())
    assert values(frame["day"]) == ["2020-02-29 00:00:00"] * 2
    assert "'small', the only data frame" in frame.attrs["notes"][0]
    with pytest.raises(sd.SynthdidError, match="'small', 'long'.*table='small'"):
        sd.read(FIXTURES / "two.RData")
    with pytest.raises(sd.SynthdidError, match="no data frame 'longg'.*'long'"):
        sd.read(FIXTURES / "two.RData", table="longg")
    frame = sd.read(FIXTURES / "two.RData", table="long")
    assert list(frame.iloc[99]) == [pd.Timestamp("1970-04-11"), "row100"]
    with pytest.raises(sd.SynthdidError, match="as an R file"):
        read(gzip.decompress((FIXTURES / "panel.rds").read_bytes())[:-300])


def test_spss_labels_dates_and_declared_missing_values(tmp_path):
    import pyreadstat

    months = pd.date_range("2001", periods=8, freq="MS")[DATA["time"] - 1]
    seconds = (months.to_numpy("M8[s]") - np.datetime64("1582-10-14", "s")).astype(float)
    data = DATA.assign(time=seconds, x=[-9.0, 1.0] * (len(DATA) // 2))
    units = dict(enumerate(["Åland", "Ohio", "Iowa", "Maine", "Texas"]))
    pyreadstat.write_sav(
        data, str(tmp_path / "a"), column_labels={"y": "Sales in €"}, missing_ranges={"x": [-9]},
        variable_value_labels={"unit": units}, variable_format={"time": "MOYR8"},
    )  # fmt: skip
    for frame in (sd.read(tmp_path / "a"), sd.read(tmp_path / "a", encoding="utf-8")):
        assert list(frame["time"]) == list(months) and values(frame["x"])[:2] == [None, 1]
        assert frame.attrs["variable_labels"] == {"y": "Sales in €"}
        panel = build_panel(FORMULA, frame)
        assert list(panel.units) == list(units.values())
        np.testing.assert_array_equal(panel.y, DATA["y"])


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_spss_labels_on_text(tmp_path, encoding):
    import pyreadstat

    labels = {"Å": "Åland", "OH": "Ohio", "IA": "Iowa", "ME": "Maine", "TX": "Texas"}
    data = DATA.assign(unit=np.array(list(labels))[DATA["unit"]])
    pyreadstat.write_sav(data, str(tmp_path / "a"), variable_value_labels={"unit": labels})
    frame = sd.read(tmp_path / "a", encoding=encoding)
    assert frame.attrs["value_labels"] == {"unit": labels}
    assert set(build_panel(FORMULA, frame).units) == set(labels)


def with_format(numbers, form, version):
    """Write a Stata file whose one variable has a display format."""
    file = io.BytesIO()
    pd.DataFrame({"t": np.array(numbers, float)}).to_stata(file, write_index=False, version=version)
    return file.getvalue().replace(b"%10.0g".ljust(30, b"\0"), form.encode().ljust(30, b"\0"))


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize(
    "form, number, expected",
    [
        ("%-tm", 481, "2000-02"),
        ("%-tmMon_CCYY", 481, "2000-02"),
        ("%-tqCCYY!qq", 161, "2000Q2"),
        ("%-th", 81, "2000-07-01 00:00:00"),
        ("%-tw", 2081, "2000-01-08 00:00:00"),
        ("%-tdDD/NN/CCYY", 14611, "2000-01-02 00:00:00"),
        ("%-d", 14611, "2000-01-02 00:00:00"),
        ("%-tc", 86_400_000, "1960-01-02 00:00:00"),
        ("%tC", 86_400_000, "1960-01-02 00:00:00"),
        # 2017 began 20,820 days after 1960 did, and just after the 27th leap second.
        ("%tCDDmonCCYY_HH:MM", (20_820 * 86_400 + 27) * 1000, "2017-01-01 00:00:00"),
        ("%-tC", (20_820 * 86_400 + 25) * 1000, "2016-12-31 23:59:59"),
        ("%-ty", 2000, 2000),
        ("%-9.0g", 481, 481),
    ],
)
def test_stata_date_formats(read, version, form, number, expected):
    assert values(read(with_format([number, np.nan], form, version))["t"]) == [expected, None]


@pytest.mark.parametrize("kind", ["xpt5", "xpt8", "sav", "zsav", "dta", "sas7bdat"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, read, kind):
    import pyreadstat

    data, path = DATA.assign(code="seven!!"), tmp_path / "whole"  # rows of 39 bytes, not of 80
    if kind.startswith("xpt"):
        pyreadstat.write_xport(data, str(path), file_format_version=int(kind[-1]))
    elif kind.endswith("sav"):
        pyreadstat.write_sav(data, str(path), compress=kind == "zsav")
    elif kind == "dta":
        data.to_stata(path, version=118, value_labels={"treat": {0: "no", 1: "yes"}})
    else:
        path.write_bytes(gzip.decompress((FIXTURES / "panel.sas7bdat.gz").read_bytes()))
    content = path.read_bytes()
    assert len(read(content))
    for lost in (36, 160, 240, 800):
        with pytest.raises(sd.SynthdidError, match="cut short|cannot be read"):
            read(content[:-lost])


def test_a_transport_file_with_fewer_rows_than_it_states_is_refused(tmp_path, read):
    import pyreadstat

    pyreadstat.write_xport(DATA, str(tmp_path / "whole"), file_format_version=8)
    with pytest.raises(sd.SynthdidError, match="cut short"):
        read((tmp_path / "whole").read_bytes()[:-160])  # five whole rows


def test_sas_data_sets():
    frame = sd.read(FIXTURES / "panel.sas7bdat.gz")
    expected = [["São Paulo", None], [1.5, None], ["2020-01-31 00:00:00", None]]
    assert [values(frame[name]) for name in ("city", "y", "day")] == expected
    assert frame.attrs["variable_labels"] == {"y": "Sales in €"}


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport_files(tmp_path, read, version):
    import pyreadstat

    def transport(data, name, **options):
        path = tmp_path / "written.xpt"
        pyreadstat.write_xport(
            data, str(path), table_name=name, file_format_version=version, **options
        )
        return path.read_bytes()

    data = pd.DataFrame({"city": "Québec", "y": [0, np.nan], "month": 366.0, "clock": 90.0})
    first = transport(data, "A", variable_format={"month": "MONYY7.", "clock": "DATETIME20."})
    frame = read(first)
    assert values(frame.iloc[0]) == [
        "Québec", 0, pd.Timestamp("1961-01-01"), pd.Timestamp("1960-01-01 00:01:30")
    ]  # fmt: skip
    assert len(frame) == 2 and np.isnan(frame["y"][1])
    both = first + transport(DATA, "B")[240:]  # without the library's three records
    with pytest.raises(sd.SynthdidError, match="'A', 'B'.*table='A'"):
        read(both)
    assert read(both, table="A").equals(frame)
    np.testing.assert_allclose(read(both, table="B"), DATA, rtol=1e-15)
    with pytest.raises(sd.SynthdidError, match="cut short"):
        read(first[:-30])


@pytest.mark.parametrize(
    "package, file", [("rdata", "panel.rds"), ("pyreadstat", "panel.sas7bdat.gz")]
)
def test_a_missing_extra_gives_the_command(monkeypatch, package, file):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(sd.SynthdidError, match=f"pip install {package}"):
        sd.read(FIXTURES / file)


def test_eurostat_tables(read):
    frame = read(
        "freq,unit,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \n"
        "A,PC,AL\t: c\t: @C\t: \n"
        "A,PC,AT\t1.234 p\t-2 bep\t3 e\n"
        "A,PC,BE\t1.500 \t: z\t4 \n"
        "A,PC,BG\t2.125 \t5 \t6 \n"
    )
    expected = [[None, 1.234, 1.5, 2.125], [None, -2, None, 5], [None, 3, 4, 6]]
    assert [values(frame[year]) for year in ("2019", "2020", "2021")] == expected
    (note,) = frame.attrs["notes"]
    assert "flags (bep, e, p)" in note and "break" in note

    frame = read("area,y,2020\n12,1.5 p,2 p\n12 b,:,3\n13,2,4\n14,3,5\n")
    assert list(frame["area"]) == ["12", "12 b", "13", "14"]
    assert [values(frame[name]) for name in ("y", "2020")] == [[1.5, None, 2, 3], [2, 3, 4, 5]]
    assert list(read("firm,sales\nA,3 b\nB,500 m\nC,7\n")["sales"]) == ["3 b", "500 m", "7"]


def test_eurostat_marks_in_a_frame():
    text = DATA["y"].map(repr) + np.where(DATA["time"] == 3, " p", " ")
    last = DATA["unit"] == DATA["unit"].max()
    with pytest.raises(sd.SynthdidError, match="must be numeric"):
        build_panel(FORMULA, DATA.assign(y=text))
    text[last] = [":", ": c"] * 4
    with pytest.warns(sd.SynthdidWarning, match="Dropped 8 rows"):
        np.testing.assert_array_equal(build_panel(FORMULA, DATA.assign(y=text)).y, DATA["y"][~last])


def tar(files):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


PACKED = {
    "a.tar": tar({"data/a.csv": CSV, "data/._a.csv": b"\0\5"}),
    "a.tar.gz": gzip.compress(tar({"a.csv": CSV})),
    "a.tgz": gzip.compress(tar({"a.csv.gz": gzip.compress(CSV)})),
    "a.tar.bz2": bz2.compress(tar({"a.csv": CSV})),
    "a.txz": lzma.compress(tar({"a.csv": CSV})),
    "a.csv.zst": pa.compress(CSV, "zstd", asbytes=True),
    "gzip.csv": gzip.compress(CSV),
    "zip.csv": zipped({"a.csv": CSV}),
}


@pytest.mark.parametrize("name", PACKED)
def test_an_archive_of_one_file_is_read(read, name):
    assert read(PACKED[name], name).to_dict("list") == {"unit": ["a", "b"], "y": [1.5, 2]}


def locked_zip():
    content = bytearray(zipped({"a.csv": CSV}))
    content[content.index(b"PK\1\2") + 8] |= 1  # the directory's flag for encryption
    return bytes(content)


REFUSED = {
    "JSON Lines": DATA.to_json(orient="records", lines=True),
    "a JSON file": DATA.to_json(orient="records", indent=1).encode("utf-16"),
    "web page": DATA.to_html(),
    "7z archive": b"7z\xbc\xaf\x27\x1c\0\4" + CSV,
    "RAR archive": b"Rar!\x1a\7\0" + CSV,
    "tar archive that holds 2 files: 'a.csv', 'b.csv'": tar({"a.csv": CSV, "b.csv": CSV}),
    "zip archive that holds 2 files: 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "zip archive that is locked": locked_zip(),
    "workbook that is locked": b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"),
    "as SPSS data": b"$FL2" + CSV,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named_whatever_its_ending(read, message):
    with pytest.raises(sd.SynthdidError, match=message):
        read(REFUSED[message], "export.csv")


def test_a_chart_sheet_is_passed_over(tmp_path):
    from openpyxl.chart import BarChart, Reference

    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        DATA.to_excel(writer, sheet_name="Data", index=False)
        chart = BarChart()
        chart.add_data(Reference(writer.sheets["Data"], min_col=4, min_row=2, max_row=9))
        writer.book.create_chartsheet("Figure", 0).add_chart(chart)
        writer.book.create_sheet("Empty")
    np.testing.assert_allclose(sd.read(path), DATA, rtol=1e-15)
    with pytest.raises(sd.SynthdidError, match="no sheet 'Figure' with cells.*Data"):
        sd.read(path, sheet="Figure")
