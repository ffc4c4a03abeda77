"""Turn the bytes of a text file, or the strings of a binary one, into text."""

import codecs
import re
from collections.abc import Callable

from synthdid_py.data.files.formats import READABLE
from synthdid_py.errors import OptionError, SynthdidError
from synthdid_py.notes import Note, info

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


def decode(content: bytes, name: str, encoding: str | None, note: Callable[[Note], None]) -> str:
    """Decode a file, and end all of its lines with a line feed."""
    encoding = encoding or _declared(content)
    if encoding is None and len(re.findall(b"[\1-\10\16-\31]", content[:2000])) > 20:
        raise SynthdidError(f"{name} is not {READABLE}.")
    if encoding is not None:
        text = _decode_as(content, encoding, name)
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeError:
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


def _guess(content: bytes, name: str, note: Callable[[Note], None]) -> str:
    """Read a text file that is not UTF-8, or refuse if its code page is unclear."""
    text = content.decode("utf-8", "surrogateescape")
    code_page = _code_page(_sample(text))
    if code_page is None:
        raise SynthdidError(
            f"{name} is not UTF-8, and {_bytes(_sample(text))[:20]!r} does not show which code "
            "page it is in. Save it as UTF-8, or read the file with, say, encoding='cp1251', "
            "'gbk' or 'cp932'."
        )
    note(_guess_note(text, code_page))
    return _repair(text, code_page)


def check_encoding(encoding: str) -> None:
    """Refuse a name that is no encoding of text."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise OptionError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None


def decode_pieces(
    pieces: list[bytes],
    name: str,
    encoding: str | None,
    note: Callable[[Note], None],
    unicode: bool,
) -> list[str]:
    """Decode the strings of a binary file. If `unicode`, those that are valid UTF-8 are so read."""
    valid = [_is_utf8(piece) for piece in pieces]
    code_page = encoding
    if encoding is None and not all(valid):
        text = b"\n".join(pieces).decode("utf-8", "surrogateescape")
        # Unclear labels must not keep anybody from the numbers, so this is never refused.
        code_page = _code_page(_sample(text)) or "cp1252"
        note(_guess_note(text, code_page))

    def reading(piece: bytes, is_valid: bool) -> str:
        if code_page is None or (unicode and is_valid):
            return piece.decode("utf-8")
        if encoding is not None:
            return _decode_as(piece, encoding, name)
        return _repair(piece.decode("utf-8", "surrogateescape"), code_page)

    return [reading(piece, is_valid) for piece, is_valid in zip(pieces, valid, strict=True)]


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode("utf-8")
    except UnicodeError:
        return False
    return True


def _decode_as(content: bytes, encoding: str, name: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        raise SynthdidError(f"{name} is not written in {encoding}: {error}.") from None


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _words(text: str) -> list[str]:
    """Return the distinct fields that are not ASCII, from near the first undecoded byte."""
    return list(dict.fromkeys(re.findall("[^,;\t\r\n]*[^\0-\x7f][^,;\t\r\n]*", _around(text))))


def _sample(text: str) -> str:
    return " ".join(_words(text))


def _repair(text: str, code_page: str) -> str:
    """Read a legacy code page, or UTF-8 into which the Western one was pasted."""
    if code_page != "cp1252":
        return _bytes(text).decode(code_page, "backslashreplace")
    return _UNDECODED.sub(lambda byte: _western(ord(byte[0]) - 0xDC00), text)


def _guess_note(text: str, code_page: str) -> Note:
    word = next(word for word in _words(text) if _UNDECODED.search(word))
    example = _repair(word, code_page).strip('" ')
    return info(
        "guessed_encoding",
        f"The file is not all UTF-8, and was read as {code_page}, which gives {example[:40]!r}.",
        "If that is garbled, read the file with its encoding, as in encoding='cp1250'.",
    )


def _code_page(sample: str) -> str | None:
    """Choose the code page of some words, or return None if they are too few to tell."""
    from charset_normalizer import from_bytes

    wide, stray = len(re.findall("[^\0-\x7f]", sample)), _UNDECODED.findall(sample)
    # Western languages set accented letters among plain ones; other scripts come in runs.
    in_runs = sum(map(len, re.findall("[^\0-\x7f]{3,}", sample)))
    rare = sum(ord(byte) - 0xDC00 in _RARE for byte in stray)  # in Western text
    if 2 * len(stray) <= wide or (2 * in_runs <= wide and 5 * rare <= len(stray)):
        return "cp1252"
    best = from_bytes(_bytes(sample), cp_isolation=_CODE_PAGES).best() if wide >= 24 else None
    return None if best is None else best.encoding


def _around(text: str) -> str:
    """Return a stretch of the text that holds its first undecoded byte."""
    first = next(_UNDECODED.finditer(text)).start()
    return text[max(0, first - 1000) : first + 20_000]


def _western(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
