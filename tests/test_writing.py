"""A write that fails leaves the earlier file, and a table's file is what its ending says."""

import errno
import os
import stat
from functools import cache

import pytest
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.cli.main import main
from synthdid_py.writing import write_files

DATA = simulate("aggregate", starts=(7,))
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and limits")


@cache
def fit():
    return sd.csdid(FORMULA, DATA)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def small_disk():
    """Return a function that runs another while no file may grow beyond 100 bytes."""
    import resource

    def run(function):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            return function()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return run


@posix
@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("earlier", [b"short", b"long" * 50])
def test_a_full_disk_leaves_the_earlier_table(tmp_path, small_disk, earlier, linked):
    path, result = tmp_path / "t.tex", fit()
    path.write_bytes(earlier)
    if linked:  # then it cannot be replaced, and is written over
        os.link(path, tmp_path / "copy.tex")
    before, table = contents(tmp_path), result.to_latex()
    with pytest.raises(OSError, match="t.tex'.*earlier file is unchanged") as caught:
        small_disk(lambda: result.to_latex(path))
    assert caught.value.errno == errno.EFBIG and contents(tmp_path) == before
    result.to_latex(path)
    assert set(contents(tmp_path).values()) == {table.encode()}


def test_a_command_writes_all_of_its_files_or_none(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv")
    (tmp_path / "a.csv").write_text("earlier")
    before, outcomes = contents(tmp_path), [OSError(errno.ENOSPC, "No space left"), None]

    def second_fails(_):
        if error := outcomes.pop():
            raise error

    monkeypatch.setattr(os, "fsync", second_fails)
    assert main(["csdid", FORMULA, "data.csv", "--out", "a.csv", "--out", "b.json"]) == 1
    assert capsys.readouterr().err == "error: Cannot write 'b.json': No space left.\n"
    assert contents(tmp_path) == before


@posix
def test_links_and_permissions_stay(tmp_path):
    real, link = tmp_path / "real.tex", tmp_path / "link.tex"
    link.symlink_to(real.name)
    write_files({link: b"first"})
    real.chmod(0o640)
    write_files({link: b"second"})
    assert link.is_symlink() and real.read_bytes() == b"second"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


@posix
def test_a_colleagues_file_is_written_over_and_stays_theirs(tmp_path, monkeypatch):
    def not_ours(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    path = tmp_path / "t.md"
    path.write_text("a longer earlier table")
    inode = path.stat().st_ino
    monkeypatch.setattr(os, "chown", not_ours)
    write_files({path: b"new"})
    assert contents(tmp_path) == {"t.md": b"new"} and path.stat().st_ino == inode


@posix
def test_pipes_and_standard_output_are_written_to_and_not_replaced(tmp_path, capfd):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_files({pipe: b"table"})
        assert reader.read() == b"table" and pipe.is_fifo()
    print("Results")
    table = sd.etable(fit(), file_name="/dev/stdout")
    assert capfd.readouterr().out == f"Results\n{table}"


def test_places_that_cannot_be_written_are_named(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        fit().to_latex(tmp_path / "nowhere" / "t.tex")
    with pytest.raises(sd.SynthdidError, match="it is a folder"):
        fit().to_latex(tmp_path)
    (tmp_path / "t.tex").write_text("earlier")
    monkeypatch.setattr(os, "access", lambda *_: False)  # as root may write anywhere
    for name, words in (("t.tex", "it is"), ("new.tex", "its folder is")):
        with pytest.raises(PermissionError, match=f"{words} write-protected"):
            fit().to_latex(tmp_path / name)
    assert contents(tmp_path) == {"t.tex": b"earlier"}


@pytest.mark.parametrize(
    "name, given, expected",
    [
        ("t.TEX", None, "tex"),
        ("t.Htm", None, "html"),
        ("t.TXT", None, "text"),
        ("t.qmd", None, "md"),
        ("alpha_0.05", None, "md"),
        ("t", None, "md"),
        ("t.txt", "tex", "tex"),
        ("t.inc", "tex", "tex"),
        ("t.doc", "html", "html"),
    ],
)
def test_a_tables_format_follows_its_type_or_else_its_ending(tmp_path, name, given, expected):
    sd.etable(fit(), given, tmp_path / name)
    assert (tmp_path / name).read_text("utf-8") == sd.etable(fit(), expected)


@pytest.mark.parametrize(
    "given, ending",
    [
        (None, ".pdf"),
        (None, ".rtf"),
        ("tex", ".docx"),
        ("html", ".XLSX"),
        ("docx", ".tex"),
        ("md", ".csv"),
    ],
)
def test_an_ending_that_promises_another_format_is_refused(tmp_path, ending, given):
    with pytest.raises(
        sd.SynthdidError, match=f"as {ending.lower()}.*.tex, .md, .html, .typ, .txt"
    ):
        sd.etable(fit(), given, tmp_path / f"t{ending}")
    assert not contents(tmp_path)


def test_event_times_may_be_kept_as_text():
    table = sd.etable(fit(), event_study=True, keep=[-2, 0])
    assert sd.etable(fit(), event_study=True, keep=["-2", "0"]) == table
    with pytest.raises(sd.SynthdidError, match="'treat'.*event time. Choose from: -6, .* 0, 1"):
        sd.etable(fit(), event_study=True, keep="treat")
