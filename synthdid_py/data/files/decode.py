"""Turn the bytes of a text file into text."""

import codecs
import re
from collections.abc import Callable

from synthdid_py.errors import OptionError, SynthdidError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
_CODE_PAGES += ["big5", "mac_roman"]
_UNDECODED = re.compile("[\udc80-\udcff]")  # bytes that are not UTF-8, under surrogateescape
_RARE = bytes([*range(0x81, 0x85), *range(0x86, 0x8A), 0x8B, 0x8D, 0x8F, 0x90, 0x98, 0x9B, 0x9D])


def decode(content: bytes, name: str, encoding: str | None, note: Callable[[str], None]) -> str:
    """Decode a file, and end all of its lines with a line feed."""
    encoding = encoding or _declared(content)
    if encoding is None and len(re.findall(b"[\1-\10\16-\31]", content[:2000])) > 20:
        raise SynthdidError(f"{name} is not a Stata, CSV, TSV, Excel or Parquet file.")
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise OptionError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise SynthdidError(f"{name} is not written in {encoding}: {error}.") from None
        text = _guess(content, name, note)
    text = text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _declared(content: bytes) -> str | None:
    """Find a byte-order mark, or the zero bytes that betray UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        high = content[start:400:2]
        if high.count(0) > 0.7 * len(high) and 0 not in content[1 - start : 20 : 2]:
            return encoding
    return None


def _guess(content: bytes, name: str, note: Callable[[str], None]) -> str:
    """Read a legacy code page, or UTF-8 into which one was pasted."""
    text = content.decode("utf-8", "surrogateescape")
    words = dict.fromkeys(re.findall("[^,;\t\r\n]*[^\0-\x7f][^,;\t\r\n]*", _around(text)))
    encoding = _code_page(" ".join(words), name)

    def repair(part: str) -> str:
        if encoding != "cp1252":
            return part.encode("utf-8", "surrogateescape").decode(encoding, "backslashreplace")
        return _UNDECODED.sub(lambda m: _western(ord(m[0]) - 0xDC00), part)

    example = repair(next(word for word in words if _UNDECODED.search(word))).strip('" ')
    note(
        f"The file is not all UTF-8, and was read as {encoding}, which gives {example[:40]!r}. "
        "If that is garbled, give the encoding."
    )
    return repair(text)


def _code_page(sample: str, name: str) -> str:
    """Choose the code page of some words, or refuse if they are too few to tell."""
    from charset_normalizer import from_bytes

    wide, stray = len(re.findall("[^\0-\x7f]", sample)), _UNDECODED.findall(sample)
    # Western languages set accented letters among plain ones; other scripts come in runs.
    in_runs = sum(map(len, re.findall("[^\0-\x7f]{3,}", sample)))
    rare = sum(ord(byte) - 0xDC00 in _RARE for byte in stray)  # in Western text
    if 2 * len(stray) <= wide or (2 * in_runs <= wide and 5 * rare <= len(stray)):
        return "cp1252"
    raw = sample.encode("utf-8", "surrogateescape")
    best = from_bytes(raw, cp_isolation=_CODE_PAGES).best() if wide >= 24 else None
    if best is None:
        raise SynthdidError(
            f"{name} is not UTF-8, and {raw[:20]!r} does not show which code page it is in. Save "
            "it as UTF-8, or read the file with, say, encoding='cp1251', 'gbk' or 'cp932'."
        )
    return best.encoding


def _around(text: str) -> str:
    """Return a stretch of the text that holds its first undecoded byte."""
    first = next(_UNDECODED.finditer(text)).start()
    return text[max(0, first - 1000) : first + 20_000]


def _western(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
