"""Tell a file's format, and refuse by name those that we do not read."""

import importlib
import re
from types import ModuleType

from synthdid_py.errors import SynthdidError

READABLE = "a Stata, CSV, TSV, Excel, Parquet, R, SPSS or SAS file"

_SIGNATURES = {
    # Before format 117, the first bytes are the format's number, the byte order and a 1.
    "Stata": rb"<stata_dta>|[\x66-\x69\x6c\x6e\x6f\x71-\x73][\x01\x02]\x01|\x66\x00\x01\x00",
    "Parquet": rb"PAR1",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11",
    "R": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}|B\n[\x02\x03]\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_ENDINGS = {
    ".dta": "Stata",
    ".parquet": "Parquet",
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R"),
    **dict.fromkeys((".sav", ".zsav"), "SPSS"),
    ".sas7bdat": "SAS",
}

_UNPACK = "Unpack it, and read the file with the data."
_CONVERT = "Save the data as CSV or Parquet."
_IN_PYTHON = "Save the data as CSV, or in Python pass the frame from pandas.{}."
_WAYS_OUT = {
    "a 7z archive": _UNPACK,
    "a RAR archive": _UNPACK,
    "a JSON Lines file": _IN_PYTHON.format("read_json(path, lines=True)"),
    "a JSON file": _IN_PYTHON.format("read_json(path)"),
    "a Feather file": _IN_PYTHON.format("read_feather(path)"),
    "a SAS catalog of formats": "The data are in a .sas7bdat file.",
    "an SPSS portable file": "Save it as .sav.",
    "a web page or an XML file": "Open it in a spreadsheet, and save it as .xlsx or CSV.",
    "a SAS CPORT file": "Open it in SAS with PROC CIMPORT, which gives a .sas7bdat file.",
    "an SPSS or SAS file that is locked with a password": "Save a copy without the password.",
}
_FOREIGN_SIGNATURES = {
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Feather file": rb"ARROW1|FEA1",
    "a PDF file": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb"(?s).{8}DUCK.\x00",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a SAS catalog of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SPSS or SAS file that is locked with a password": rb"\x1c\x00{7}ENCRYPTED",
}
_FOREIGN_ENDINGS = {
    ".7z": "a 7z archive",
    ".rar": "a RAR archive",
    ".jsonl": "a JSON Lines file",
    ".ndjson": "a JSON Lines file",
    ".feather": "a Feather file",
    ".pdf": "a PDF file",
    ".pkl": "a Python pickle",
    ".por": "an SPSS portable file",
    ".docx": "a Word document",
}
_FOREIGN_TEXT = {  # these have commas enough to pass for CSV
    "a JSON Lines file": r'\{\s*".*\}[ \t]*\n\s*\{',
    "a JSON file": r'\{\s*"|\[\s*[{\[]',
    "a web page or an XML file": r"(?i)<(!doctype|\?xml|html|head|meta|table|style)\b",
}


def format_of(content: bytes, ending: str, name: str) -> str:
    """Return the format's name, or 'text'. The content counts for more than the ending."""
    for foreign, signature in _FOREIGN_SIGNATURES.items():
        if re.match(signature, content):
            raise _refusal(name, foreign)
    if ending in _FOREIGN_ENDINGS:
        raise _refusal(name, _FOREIGN_ENDINGS[ending])
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return kind
    return _ENDINGS.get(ending, "text")


def check_delimited(text: str, name: str) -> None:
    """Refuse text that is no table of delimited fields."""
    for foreign, start in _FOREIGN_TEXT.items():
        if re.match(start, text[:1_000_000].lstrip()):
            raise _refusal(name, foreign)


def _refusal(name: str, foreign: str) -> SynthdidError:
    return SynthdidError(f"{name} is {foreign}, not {READABLE}. {_WAYS_OUT.get(foreign, _CONVERT)}")


def import_reader(package: str, name: str) -> ModuleType:
    """Import a package of the extra `formats`."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise SynthdidError(
            f"Reading {name} needs one more package: pip install {package}. The extra "
            "synthdid-spt[formats] has all that R, SPSS and SAS files need."
        ) from error
