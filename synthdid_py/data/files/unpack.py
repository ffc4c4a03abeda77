"""Open a file, and take it out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePath

import pyarrow as pa

from synthdid_py.errors import SynthdidError, listing, nearest


def _unzstd(content: bytes) -> bytes:
    return pa.CompressedInputStream(pa.BufferReader(content), "zstd").read()


# By ending: how such a file starts, and what undoes it.
_COMPRESSIONS: dict[str, tuple[bytes | tuple[bytes, ...], Callable[[bytes], bytes]]] = {
    ".gz": (b"\x1f\x8b", gzip.decompress),
    ".bz2": (tuple(b"BZh%d1AY" % level for level in range(1, 10)), bz2.decompress),
    ".xz": (b"\xfd7zXZ\0", lzma.decompress),
    ".zst": (b"\x28\xb5\x2f\xfd", _unzstd),
}
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}  # a workbook is a zip too
_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, pa.ArrowException)
_MOST_LAYERS = 4


def open_file(file: Path) -> tuple[bytes, str]:
    """Return a file's unpacked bytes, and the ending of their name in lower case."""
    name = repr(str(file))
    try:
        content, inner = file.read_bytes(), PurePath(file)
        for _ in range(_MOST_LAYERS):
            unpacked = _unpack(content, inner)
            if unpacked is None:
                break
            content, inner = unpacked
    except FileNotFoundError:
        others = [p.name for p in file.parent.glob(f"*{file.suffix}")] if file.suffix else []
        hint = nearest(file.name, others) if others else f"The working folder is {Path.cwd()}."
        raise SynthdidError(f"There is no file {name}. {hint}") from None
    except (OSError, EOFError, ValueError, RuntimeError, *_DAMAGE) as error:
        raise SynthdidError(f"{name} cannot be opened: {error}") from error
    if not content:
        raise SynthdidError(f"{name} is empty.")
    return content, inner.suffix.lower()


def _unpack(content: bytes, file: PurePath) -> tuple[bytes, PurePath] | None:
    """Remove one layer, and return what is in it with its name. Return None if there is none."""
    ending = file.suffix.lower()
    for usual_ending, (start, decompress) in _COMPRESSIONS.items():
        if content.startswith(start):  # R compresses its files without a word in the name
            return decompress(content), PurePath(file.stem) if ending == usual_ending else file
    if content[257:263] in (b"ustar\0", b"ustar ") or ending == ".tar":
        return _untar(content)
    if content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content)):
        return _unzip(content)
    if ending in (*_COMPRESSIONS, ".zip"):
        raise SynthdidError(
            f"it is damaged, or is no {ending} file. If it is unpacked already, remove {ending} "
            "from its name."
        )
    return None


def _untar(content: bytes) -> tuple[bytes, PurePath]:
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        member = _only_file([entry.name for entry in archive if entry.isfile()], "tar")
        stream = archive.extractfile(member)
        return stream.read() if stream else b"", PurePath(member)


def _unzip(content: bytes) -> tuple[bytes, PurePath] | None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if _DOCUMENT_PARTS.intersection(names):
            return None
        member = _only_file(names, "zip")
        if archive.getinfo(member).flag_bits & 1:
            raise SynthdidError("it is a zip archive that is locked with a password. Unpack it.")
        return archive.read(member), PurePath(member)


def _only_file(names: list[str], kind: str) -> str:
    """Return an archive's one file, apart from those that macOS adds."""
    names = [name for name in names if not PurePath(name).name.startswith(("._", ".DS_Store"))]
    names = [name for name in names if "__MACOSX" not in name]
    if not names:
        raise SynthdidError(f"it is a {kind} archive with no file in it.")
    if len(names) > 1:
        raise SynthdidError(
            f"it is a {kind} archive that holds {len(names)} files: {listing(map(repr, names))}. "
            "Unpack the one with the data."
        )
    return names[0]
