"""Write files so that a failure, such as a full disk, leaves the earlier ones as they were."""

import contextlib
import errno
import os
import stat
import sys
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from uuid import uuid4

from synthdid_py.errors import SynthdidError


class WriteError(SynthdidError, OSError):
    """A file cannot be written. This and its subclasses are also the errors that `open` raises."""


class NoFolderError(WriteError, FileNotFoundError):
    """The file's folder does not exist."""


class NotAllowedError(WriteError, PermissionError):
    """The file or its folder is write-protected."""


def check_writable(path: str | PathLike) -> None:
    """Refuse a path that is sure to fail, so that no work is spent on it."""
    file, start = Path(path).expanduser(), f"Cannot write {str(path)!r}"
    folder = Path(os.path.realpath(file)).parent
    if os.path.isdir(file):
        raise WriteError(f"{start}: it is a folder. Name a file in a folder that exists.")
    if os.path.exists(file):
        if not os.access(file, os.W_OK):
            raise NotAllowedError(f"{start}: it is write-protected. Choose another name.")
    elif not os.path.isdir(folder):
        raise NoFolderError(
            f"{start}: there is no folder {str(folder)!r}. Name a file in a folder that exists."
        )
    elif not os.access(folder, os.W_OK):
        raise NotAllowedError(f"{start}: its folder is write-protected. Choose another folder.")


def write_files(contents: Mapping[str | PathLike, bytes] | Mapping[Path, bytes]) -> None:
    """Write a draft beside each file, and move the drafts into place once all are complete.

    Links are followed, and an earlier file keeps its owner and permissions.
    """
    for path in contents:
        check_writable(path)
    moves, direct = [], []
    with contextlib.ExitStack() as cleanup:
        for path, content in contents.items():
            file = Path(path).expanduser()
            with _explained(path):
                draft = None if _is_stream(file) else _write_draft(file, content, cleanup)
            if draft is None:
                direct.append((path, file, content))
            else:
                moves.append((path, file, draft))
        for path, file, content in direct:
            with _explained(path):
                if _is_stream(file):
                    _write_stream(file, content)
                else:
                    _overwrite(file, content)
        for path, file, draft in moves:
            with _explained(path):
                _move(draft, file)


@contextlib.contextmanager
def _explained(path: str | PathLike) -> Iterator[None]:
    """Name the user's file in an error, and not our draft."""
    try:
        yield
    except BrokenPipeError:  # the reader has left, as `head` does, which is no fault of the file
        raise
    except OSError as error:
        kind = NotAllowedError if isinstance(error, PermissionError) else WriteError
        message = f"Cannot write {str(path)!r}: {error.strerror or error}."
        if os.path.isfile(path) and not _is_stream(Path(path)):
            message += " The earlier file is unchanged."
        if isinstance(error, PermissionError):
            message += " Close any program that has it open, or choose another place."
        explained = kind(message)
        explained.errno = error.errno
        raise explained from error


def _standard_stream(file: Path) -> int | None:
    """Return 1 or 2 if the file is where standard output or standard error goes."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(file.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _is_stream(file: Path) -> bool:
    """Say whether this is a pipe, a device, or a file that the shell holds open for us."""
    if not file.exists():
        return False
    inherited = file.is_relative_to("/dev/fd") or file.is_relative_to("/proc")
    return inherited or not file.is_file() or _standard_stream(file) is not None


def _write_stream(file: Path, content: bytes) -> None:
    descriptor = _standard_stream(file)
    if descriptor is None:
        file.write_bytes(content)
        return
    # Opening /dev/stdout anew would erase what has been printed to a log so far.
    sys.stdout.flush()
    with open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)


def _write_draft(file: Path, content: bytes, cleanup: contextlib.ExitStack) -> Path | None:
    """Return a complete draft, or None if a new file cannot stand in for the earlier one."""
    earlier = file.stat() if file.exists() else None
    if earlier and earlier.st_nlink > 1:  # its other names would keep the old content
        return None
    draft = file.resolve().with_name(f".{uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            cleanup.callback(draft.unlink, missing_ok=True)
            if earlier:
                if hasattr(os, "chown"):
                    os.chown(draft, earlier.st_uid, earlier.st_gid)
                draft.chmod(stat.S_IMODE(earlier.st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        # We may write to the file, but not to its folder, or it belongs to a colleague.
        if earlier and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTSUP):
            return None
        raise
    return draft


def _move(draft: Path, file: Path) -> None:
    try:
        draft.replace(file.resolve())
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        _overwrite(file, draft.read_bytes())  # a file that is mounted into a container


def _overwrite(file: Path, content: bytes) -> None:
    """Write over a file without freeing its space first, and put the old bytes back on failure."""
    earlier = file.read_bytes()
    try:
        with file.open("r+b") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
    except BaseException:
        os.truncate(file, len(earlier))
        with file.open("r+b", buffering=0) as raw:
            raw.write(earlier)
        raise
    os.truncate(file, len(content))
