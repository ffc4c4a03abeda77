"""Files as people save them give the frame that a clean one gives, or name the doubt."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, noted, simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel

CLEAN = pd.DataFrame(
    {
        "name": ["Côte d'Ivoire", "Korea, Rep.", "México", "São Tomé"],
        "iso": ["CI", "KR", "NA", "ST"],
        "fips": ["01001", "36061", "06037", "48201"],
        "year": [2001, 2002, 2003, 2004],
        "y": [-1234.5, 0.25, np.nan, 1234567.125],
        "pop": [1234, 56789, 999, 120000],
        "day": pd.to_datetime(["2020-01-31", "2020-02-01", "2020-03-02", "2020-12-11"]),
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CSV.splitlines(keepends=True)
DATA = simulate("aggregate", donors=3)


def spelled(thousands, decimal, missing=""):
    marks = str.maketrans({",": thousands, ".": decimal, "-": "\N{MINUS SIGN}"})

    def write(value):
        return missing if pd.isna(value) else f"{value:,}".translate(marks)

    return CLEAN.assign(y=CLEAN["y"].map(write), pop=CLEAN["pop"].map(write))


def dated(form):
    return CLEAN.to_csv(index=False, date_format=form)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sd.read(tmp_path / name, **options)

    return save_and_read


def assert_clean(frame):
    assert frame["day"].dtype.kind == "M" and frame["pop"].dtype.kind == "i"
    frame = frame.astype({"day": CLEAN["day"].dtype})
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False, check_exact=True)


SILENT = {
    "clean": CSV,
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "nfd": CSV.replace("é", "e\u0301"),
    "nbsp": CSV.replace(" ", "\xa0"),
    **{sep: CLEAN.to_csv(index=False, sep=sep) for sep in ";\t|"},
    "sep line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "padded": CLEAN.to_csv(index=False, sep=";", quoting=1).replace(";", "; "),
    "spaces": CLEAN.to_csv(index=False, sep=";").replace(";", " ; "),
    "empty rows": HEADER + "\n   \n" + ",,,,,,\n".join(LINES) + "\n\n",
    "empty columns": "".join(f",{line[:-1]},\n" for line in [HEADER, *LINES]),
    **{
        f"missing {m}": CLEAN.to_csv(index=False, na_rep=m) for m in (".", ".b", "NA", "..", "#N/A")
    },
    "apostrophes": spelled("'", ".").to_csv(index=False),
    **{
        form: dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y", "%A, %B %d, %Y")
    },
    "iso": dated("%Y-%m-%dT%H:%M:%S.000Z"),
    "clock": dated("%m/%d/%Y %I:%M %p"),
}
NOTED = {
    "cp1252": (CSV.encode("cp1252"), "cp1252"),
    "stray byte": (CSV.encode().replace("ã".encode(), b"\xe3"), "cp1252"),
    "title": ("Table 1: GDP, by country\n,,,,,,\n" + CSV, "above the column names"),
    "comments": ("# one, two, three, four, five, six, seven\n" + CSV, "above the column names"),
    "groups": ("Who,Who,Who,When,What,What,When\n" + CSV, "above the column names"),
    "units": (HEADER + ",,,,USD,people,\n" + "".join(LINES), "no numbers"),
    "joined": (HEADER + LINES[0] + HEADER + "".join(LINES[1:]), "names again"),
    "footer": (CSV + "Total,,,,5.5,7,\n\nSource: a survey\n", "2 rows below"),
    "thousands": (spelled(",", ".").to_csv(index=False), "'pop' could be read in two ways"),
    "german": (spelled(".", ",", "NA").to_csv(index=False, sep=";"), "'y', 'pop' were read"),
    "french": (spelled("\u202f", ",", ".").to_csv(index=False), "decimal comma"),
}


@pytest.mark.parametrize("kind", SILENT)
def test_other_spellings_of_a_file(read, kind):
    frame = read(SILENT[kind])
    assert_clean(frame)
    assert frame.attrs["notes"] == []


@pytest.mark.parametrize("kind", NOTED)
def test_what_is_assumed_or_skipped_is_noted(read, kind):
    content, words = NOTED[kind]
    frame = read(content)
    assert_clean(frame)
    assert [words in note for note in frame.attrs["notes"]] == [True]


@pytest.mark.parametrize(
    "encoding, names",
    [
        ("cp1251", ["Московская область", "Санкт-Петербург", "Республика Татарстан"]),
        ("cp1252", ["Conceição", "Assunção"]),
        ("gbk", ["北京市", "内蒙古自治区", "黑龙江省", "广东省", "新疆维吾尔自治区", "上海市"]),
        ("cp932", ["東京都", "鹿児島県", "和歌山県", "北海道", "さいたま市", "神奈川県", "大阪府"]),
    ],
)
def test_code_pages(read, encoding, names):
    content = ("name,y\n" + "".join(f"{name},1\n" for name in names)).encode(encoding)
    assert list(read(content)["name"]) == list(read(content, encoding=encoding)["name"]) == names


def test_compressed_files_and_misleading_endings(read, tmp_path):
    assert_clean(read(gzip.compress(CSV.encode()), "data.CSV.GZ"))
    assert_clean(read(CLEAN.to_csv(index=False, sep="\t"), "export.xls"))
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.parquet", CLEAN.to_parquet())
    assert_clean(sd.read(tmp_path / "data.zip"))


def test_ids_survive(read, tmp_path):
    ids = [str(2**53), str(2**53 + 1), str(10**25 + 1)]
    rows = zip(ids, ["007", "07", "7"], ["1.1", "1.10", "1.2"], strict=True)
    frame = read("a,b,c,y\n" + "".join(",".join(row) + ",1\n" for row in rows) + "NA,.,,1\n")
    assert frame.iloc[:3, :3].T.to_numpy().tolist() == [
        ids,
        ["007", "07", "7"],
        ["1.1", "1.10", "1.2"],
    ]
    assert frame.iloc[3, :3].isna().all()

    assert read(f"a,b\n{2**53 + 1}.0,1\n")["a"][0] == ids[1]

    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"a": [2**53 + 1, None]}), tmp_path / "a.parquet")
    assert sd.read(tmp_path / "a.parquet")["a"][0] == 2**53 + 1


def test_floats_are_read_exactly(read):
    values = np.random.default_rng(0).normal(size=(300, 2)) * [1e-9, 1e9]
    np.testing.assert_array_equal(
        read(pd.DataFrame(values, columns=["a", "b"]).to_csv(index=False)), values
    )


@pytest.mark.parametrize("sep, mark", [(",", ","), (";", ","), (";", "."), ("\t", ".")])
def test_an_ambiguous_number_blocks_only_the_fit_that_needs_it(read, sep, mark):
    data = DATA[["unit", "time", "treat"]].assign(y=DATA.index, z=f"1{mark}234")
    content = data.to_csv(index=False, sep=sep)
    assert len(build_panel("y ~ treat | unit + time", read(content)).y) == len(DATA)
    for formula in ("z ~ treat", "log(z) ~ treat", "y ~ treat + z", "y ~ treat + I(z > 9)"):
        with pytest.raises(
            sd.SynthdidError, match=r"could be (1234 or 1.234|1.234 or 1234).*decimal="
        ):
            build_panel(f"{formula} | unit + time", read(content))
    assert set(read(content, decimal=mark)["z"]) == {1.234}
    assert set(read(content, decimal=",."[mark == ","])["z"]) == {1234}


def test_three_decimals_in_a_comma_separated_file_are_decimals(read):
    frame = read("a,b\n1,1.234\n2,12.500\n")
    assert list(frame["b"]) == [1.234, 12.5] and not frame.attrs["notes"]


def test_ambiguous_dates(read):
    data = DATA.assign(day=DATA["time"].map("01/{:02}/2020".format))
    content = data.assign(start=np.where(data["first"] == 7, "01/07/2020", "0")).to_csv(index=False)
    with pytest.raises(sd.SynthdidError, match="date_order='dmy'"):
        build_panel("y ~ treat | unit + day", read(content))
    for order, last in (("dmy", "2020-08-01"), ("mdy", "2020-01-08")):
        panel = build_panel("y ~ adopted(start) | unit + day", read(content, date_order=order))
        assert panel.periods[-1] == pd.Timestamp(last) and list(panel.cohorts) == [6]
    settled = read("day,start\n13/01/2020,01/02/2020\n")
    assert settled["start"][0].month == 2 and "'start'" in settled.attrs["notes"][0]


def test_months_with_a_dot_are_not_numbers(read):
    frame = read("month;y;flag\n12.2019;1,5;TRUE\n1.2020;2;FALSE\n")
    assert frame.to_numpy().tolist() == [["12.2019", 1.5, True], ["1.2020", 2, False]]


def test_na_among_names_is_kept_with_a_note(read):
    content = "state,y\nOhio,1\nNA,-99\nUtah,n.d.\n"
    assert read(content)["state"][1] == "NA" and "missing='NA'" in read(content).attrs["notes"][0]
    frame = read(content, missing=["NA", "n.d.", -99])
    assert frame.isna().sum().tolist() == [1, 2] and frame["y"].dtype == float


@pytest.mark.parametrize("mark", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "n/a", "N/A"])
def test_spreadsheet_errors_are_missing(read, mark):
    frame = read(f"id,y,day,region\n1,{mark},{mark},{mark}\n2,2.5,2020-01-31,West\n")
    assert frame["y"].dtype == float and frame["day"].dtype.kind == "M"
    # Among names only an error is missing: n/a may be a category.
    assert frame.iloc[0].isna().tolist() == [False, True, True, mark.startswith("#")]


def test_a_unit_called_total_is_data(read):
    assert len(read("unit,year,y\nA,1,1\nA,2,1\nTotal,1,2\nTotal,2,2\n")) == 4


def test_layout_options(read):
    assert_clean(read("a,b,c,d,e,f,g\n" + CSV, header_row=2))
    assert_clean(read(CLEAN.to_csv(index=False, sep=" ", na_rep="NA"), sep=" "))


def test_a_stray_quote_that_swallows_rows_is_reported(read):
    with pytest.warns(sd.SynthdidWarning, match="swallowed 2 rows"):
        read('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n')


@pytest.mark.parametrize(
    "content, name, options, message",
    [
        ("", "a.csv", {}, "is empty"),
        (HEADER, "a.csv", {}, "no rows"),
        ("a b\n1 2\n", "a.txt", {}, "sep=' '"),
        (CSV + "Peru,PE,1,2005,1,5,7,2020-01-01\n", "a.csv", {}, "Line 6 .* 8 fields"),
        (CSV + "Peru,PE,1,20", "a.csv", {}, "Line 6 .* 4 fields"),
        (bytes(range(256)) * 4, "a.csv", {}, "not a Stata, CSV"),
        ("name,y\n北京,1\n".encode("gbk"), "a.csv", {}, "which code page"),
        (CSV, "a.rds", {}, "as an R file"),
        (CSV, "a.dta", {}, "as a Stata file"),
        (b"<stata_dta><header><release>118", "a.dta", {}, "as a Stata file"),
        (CSV, "a.parquet", {}, "as Parquet"),
        (b"PK\3\4 cut short", "a.xlsx", {}, "as a workbook"),
        (CSV, "a.csv.gz", {}, "cannot be opened"),
        (CSV, "a.csv", {"encoding": "ascii"}, "not written in ascii"),
        (CSV, "a.csv", {"encoding": "utf-9"}, "not known"),
        (CSV, "a.csv", {"sheet": "a"}, "no effect"),
        (CSV, "a.csv", {"sep": ",,"}, "one character"),
        (CSV, "a.csv", {"header_row": 99}, "empty row"),
        (CSV, "a.csv", {"decimals": ","}, "Did you mean 'decimal'"),
    ],
)
def test_refusals(read, content, name, options, message):
    with pytest.raises(sd.SynthdidError, match=message):
        read(content, name, **options)


def test_a_path_gives_the_fit_of_the_clean_frame_with_the_readers_notes(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", sep=";", decimal=",", encoding="utf-16")
    fit = sd.twfe(FORMULA, tmp_path / "data.csv")
    assert fit.tidy().equals(sd.twfe(FORMULA, DATA).tidy()) and noted(fit, "decimal comma")


def test_a_misspelt_path_gets_the_nearest_file(read, tmp_path):
    read(CSV)
    with pytest.raises(sd.SynthdidError, match="Did you mean 'data.csv'"):
        sd.read(tmp_path / "dat.csv")


def test_workbooks(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"variable": ["y"], "meaning": ["GDP"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "GDP by country"
    assert_clean(sd.read(path))
    assert "'Data'" in sd.read(path).attrs["notes"][0]

    with pd.ExcelWriter(path, mode="a") as book:
        mixed = [2.5, "1,234"] * (len(DATA) // 2)
        DATA.assign(y=mixed).to_excel(book, sheet_name="More", index=False)
    with pytest.raises(sd.SynthdidError, match="'Data', 'More'.*sheet="):
        sd.read(path)
    with pytest.raises(sd.SynthdidError, match="could be 1234 or 1.234"):
        build_panel("y ~ treat | unit + time", sd.read(path, sheet="More"))
    assert list(sd.read(path, sheet="More", decimal=",")["y"][:2]) == [2.5, 1.234]


def stata(tmp_path, data, **options):
    data.to_stata(tmp_path / "data.dta", write_index=False, **{"version": 118, **options})
    return sd.read(tmp_path / "data.dta")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_name_things_and_break_nothing(tmp_path, version):
    data = DATA.fillna(0).assign(y=(DATA["y"] * 10).round()).drop(columns=["x", "w"]).astype("int8")
    waves = {t: f"Wave {'ABCDEFGH'[-t]}" for t in range(1, 9)}
    labels = {
        "treat": {0: "Control", 1: "Treated"},
        "time": waves,
        "first": {0: "Never", **waves},
        "y": {0: "None"},
        "unit": dict(enumerate(["Utah", "Ohio", "Iowa", "Maine", "Texas"])),
    }
    titles = {"y": "Murders", "treat": "Death penalty"}
    frame = stata(tmp_path, data, version=version, value_labels=labels, variable_labels=titles)
    assert frame.attrs == {"variable_labels": titles, "value_labels": labels, "notes": []}
    for treatment in ("treat", "adopted(first)"):
        panel = build_panel(f"I(y * y) ~ {treatment} | unit + time", frame)
        np.testing.assert_array_equal(panel.y, data["y"].astype(float) ** 2)
        np.testing.assert_array_equal(panel.treated, data["treat"])
        assert list(panel.units[panel.start < 8]) == ["Utah", "Ohio"]
    table = sd.etable(sd.spt("y ~ treat | unit + time", frame, inference="none"))
    assert "Murders" in table and "Death penalty" in table


@pytest.mark.parametrize("form, step", [("td", "7D"), ("tm", "MS"), ("tq", "QS"), ("ty", "YS")])
def test_stata_dates_with_zero_for_never(tmp_path, form, step):
    days = pd.date_range("2001", periods=8, freq=step)
    zero = pd.NaT if form == "ty" else pd.Timestamp("1960")
    first = pd.Series([days[6] if f == 7 else zero for f in DATA["first"]])
    data = DATA.assign(time=days[DATA["time"] - 1], first=first)
    frame = stata(tmp_path, data, convert_dates={"time": form, "first": form})
    panel = build_panel("y ~ adopted(first, never=0) | unit + time", frame)
    np.testing.assert_array_equal(panel.treated, DATA["treat"])
    assert str(panel.periods[0]).startswith("2001") and not panel.notes
    if form != "ty":
        with pytest.raises(sd.SynthdidError, match="how Stata shows 0"):
            build_panel("y ~ adopted(first) | unit + time", frame)


@pytest.mark.parametrize("form", ["%b %Y", "%Y-%m"])
def test_statas_encode_does_not_reorder_time_or_move_adoption(tmp_path, form):
    months = pd.date_range("2001", periods=8, freq="MS").strftime(form)
    first = np.where(DATA["first"] == 7, months[6], None)
    data = DATA.assign(time=pd.Categorical(months[DATA["time"] - 1]), first=pd.Categorical(first))
    data["first"] = data["first"].cat.set_categories(["", months[6]])  # encode counts from 1
    panel = build_panel("y ~ adopted(first) | unit + time", stata(tmp_path, data))
    np.testing.assert_array_equal(panel.time, DATA["time"] - 1)
    np.testing.assert_array_equal(panel.treated, DATA["treat"])


def test_encoded_numbers_and_twin_labels_are_reported(tmp_path):
    data = pd.DataFrame({"y": ["10", "9"], "state": ["OHIO", "Ohio"]}, dtype="category")
    notes = stata(tmp_path, data).attrs["notes"]
    assert "its codes, not its labels" in notes[0] and "'OHIO' and 'Ohio'" in notes[1]


def test_typed_files_keep_their_types_but_lose_stray_spaces(tmp_path):
    data = pd.DataFrame({"id": ["7 ", "", "8"], "y": ["1,234", "5", None], "x": [1, -99, 3]})
    data.to_parquet(tmp_path / "data.parquet")
    for frame in (stata(tmp_path, data), sd.read(tmp_path / "data.parquet")):
        assert list(frame["id"].dropna()) == ["7", "8"] and frame["y"][0] == "1,234"
    frame = sd.read(tmp_path / "data.dta", decimal=",", missing="-99")
    assert (frame["id"][0], frame["y"][0], frame["x"].count()) == ("7", 1.234, 2)
