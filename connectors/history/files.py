"""The files behind what a user names: several paths, folders, and zip archives."""

import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from connectors.history.account import Account, some
from connectors.history.times import month_number
from pipeline.errors import UserError

MOST_FILES = 20_000
_DEEPEST_ZIP = 3
_TABLES = re.compile(r"|\.(csv|tsv|txt|dat|log|lvm|prn|asc|xls[xm]?|parquet|pq|gz|zip|\d+)")
_HIDDEN = (".", "~$", "__MACOSX")
_BROKEN_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
_DATE = re.compile(
    r"(?<!\d)((19|20)\d\d([-_./]?)[01]\d\3[0-3]\d|[0-3]\d[-_.][0-3]\d[-_.](19|20)\d\d"
    r"|(19|20)\d\d[-_/][01]\d)([T_ -]?[0-2]\d([-_.:]?[0-5]\d){1,2})?(?!\d)"
)


class File(NamedTuple):
    path: Path  # where its bytes are
    name: str  # as the user knows it
    named: bool  # the user named it, and did not just point at its folder


def list_files(paths: Sequence[Path], account: Account | None = None) -> list[File]:
    """Give each file once, in the order given, and a folder's in the order of their names."""
    found: dict[Path, File] = {}
    for path in paths:
        inside = (
            _walk(path, account or Account()) if path.is_dir() else [File(path, str(path), True)]
        )
        for file in inside:
            found.setdefault(Path(os.path.realpath(file.path)), file)
            _check_count(len(found))
    return list(found.values())


def _walk(folder: Path, account: Account) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        raise UserError(f"can't look into {error.filename}: {error.strerror}.")

    for root, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
        for path in (Path(root, name) for name in sorted(names)):
            if _is_wanted(path.name, account):
                yield File(path, str(path), False)


def _is_wanted(name: str, account: Account) -> bool:
    path = PurePosixPath(name)
    if any(part.startswith(_HIDDEN) and part != ".." for part in path.parts):
        return False
    wanted = bool(_TABLES.fullmatch(path.suffix.lower()))
    account.skip("files that are not tables", not wanted, name)
    return wanted


def _check_count(count: int) -> None:
    if count > MOST_FILES:
        raise UserError(f"there are over {MOST_FILES:,} files. Give fewer at a time.")


@contextmanager
def unpacked(files: Sequence[File], account: Account) -> Iterator[list[File]]:
    """Put each archive's files in its place. They stay in the temporary folder meanwhile."""
    if not any(_is_archive(file.path) for file in files):
        yield list(files)
        return
    with tempfile.TemporaryDirectory(prefix="tagwarden-") as folder:
        found: list[File] = []
        for file in files:
            _unpack(file, Path(folder), found, account)
        yield found


def _is_archive(path: Path) -> bool:
    """A workbook is a zip too, and a damaged one is explained when it is opened."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except _BROKEN_ZIP:
        return False


def _unpack(file: File, folder: Path, found: list[File], account: Account, depth: int = 0) -> None:
    if not _is_archive(file.path):
        found.append(file)
        _check_count(len(found))
        return
    if depth == _DEEPEST_ZIP:
        raise UserError(f"{file.name} is zipped over {_DEEPEST_ZIP} times. Unzip it.")
    with zipfile.ZipFile(file.path) as archive:
        members = [each for each in archive.infolist() if not each.is_dir()]
        members = [each for each in members if _is_wanted(each.filename, account)]
        _check_count(len(found) + len(members))
        if (size := sum(each.file_size for each in members)) > shutil.disk_usage(folder).free / 2:
            raise UserError(
                f"{file.name} unzips to {size / 1e9:,.1f} GB, over half of the free space in the "
                "temporary folder. Set TMPDIR to a larger one."
            )
        for member in sorted(members, key=lambda each: each.filename):
            handle, path = tempfile.mkstemp(dir=folder)  # never where the archive says
            try:
                with os.fdopen(handle, "wb") as copy, archive.open(member) as content:
                    shutil.copyfileobj(content, copy)
            except _BROKEN_ZIP as error:
                raise UserError(
                    f"can't unzip {member.filename} from {file.name} ({error}). Unzip it yourself."
                ) from error
            inner = File(Path(path), f"{file.name}/{member.filename}", False)
            _unpack(inner, folder, found, account, depth + 1)


def origins(files: Sequence[File]) -> list[tuple[str, str]]:
    """Give each file's folder and name, less dates and what all share: what could name its tags."""
    paths = [PurePosixPath(Path(file.name).as_posix()) for file in files]
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))

    def bare(name: str) -> str:
        while (suffix := PurePosixPath(name).suffix)[1:].isalpha() and _TABLES.fullmatch(
            suffix.lower()
        ):
            name = name.removesuffix(suffix)
        return _DATE.sub("", name).strip("-_./ ")

    return [(bare("/".join(path.parent.parts[shared:])), bare(path.name)) for path in paths]


def differ_in_words(names: Iterable[str]) -> bool:
    """Say whether names differ in more than their numbers and months."""
    words = (re.findall(r"[^\W\d_]+", name.lower()) for name in names)
    return len({tuple(w for w in each if len(w) < 3 or not month_number(w)) for each in words}) > 1


def title(paths: Sequence[Path]) -> str:
    return some([str(path) for path in paths], 3)
