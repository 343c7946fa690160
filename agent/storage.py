"""Files that are whole or absent, and the versioned archive that holds models and state.

An archive is a zip of one JSON document and any number of NumPy arrays. Nothing is pickled.
"""

import hashlib
import io
import math
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.lib.format import dtype_to_descr, read_array, write_array_header_2_0
from numpy.typing import NDArray

from pipeline.errors import UserError
from pipeline.types import Arrays

Document = TypeVar("Document")

_INDEX = "index.json"
_LONGEST_DTYPE = 1_000_000
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    msgspec.DecodeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    ValueError,
)


class Format(NamedTuple):
    """What an archive holds, such as `Format("model", 1)`."""

    kind: str
    version: int


class DamagedFile(UserError):
    """The file is cut short, corrupt, or not of the kind asked for."""


class NewerFile(UserError):
    """The file was written by a later version of Tagwarden."""


class _Index(msgspec.Struct):
    kind: str
    version: int
    arrays: list[str]
    document: msgspec.Raw


@contextmanager
def atomic_write(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` only if the block ends well."""
    if path.exists() and not path.is_file():  # a device or pipe must not be replaced
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def file_stem(name: str) -> str:
    """Readable, and distinct even where the file system ignores case."""
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[:60].strip('_-')}-{digest}".lstrip("-")


def remove_partial_files(folder: Path) -> None:
    """Clear what a killed writer left. Only for a folder in which nobody else is writing."""
    for path in folder.glob(".*.partial"):
        path.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def save(path: Path, form: Format, document: object, arrays: Arrays | None = None) -> None:
    """Write anything that msgspec can encode, with arrays beside it. May raise `OSError`."""
    arrays = arrays or {}
    index = _Index(*form, list(arrays), msgspec.Raw(msgspec.json.encode(document)))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), msgspec.json.encode(index))
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(member: IO[bytes], array: NDArray[Any]) -> None:
    if array.dtype.hasobject:
        raise ValueError("an array of objects could only be pickled")
    header, fields = _layout(array.dtype, array.shape)
    content = array.ravel().view(np.uint8)
    if array.dtype.names:  # the gaps hold stray memory, and would make equal models differ
        content = content.reshape(-1, len(fields)) & fields
    member.write(header + content.tobytes())


@lru_cache(maxsize=256)
def _layout(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[bytes, NDArray[np.uint8]]:
    """The .npy header, and a mask of a record's fields. Both take longer to make than to write."""
    header = io.BytesIO()
    described = {"descr": dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    write_array_header_2_0(header, described)
    return header.getvalue(), _field_mask(dtype)


def _field_mask(dtype: np.dtype[Any]) -> NDArray[np.uint8]:
    if dtype.subdtype:
        return np.tile(_field_mask(dtype.base), math.prod(dtype.shape))
    mask = np.full(dtype.itemsize, 0 if dtype.fields else 0xFF, np.uint8)
    for field, start, *_ in (dtype.fields or {}).values():
        mask[start : start + field.itemsize] = _field_mask(field)
    return mask


def load(path: Path, form: Format, document_type: type[Document]) -> tuple[Document, Arrays]:
    """Read an archive. Raises `DamagedFile`, `NewerFile`, or `OSError` if it can't be opened."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                index = msgspec.json.decode(archive.read(_INDEX), type=_Index)
                _check_format(path, index, form)
                document = msgspec.json.decode(
                    index.document, type=document_type, dec_hook=_as_path
                )
                return document, _read_arrays(archive, index.arrays)
        except _DAMAGE as error:
            message = f"{path} is damaged, or is not a Tagwarden {form.kind} file ({error})."
            raise DamagedFile(message) from error


def _as_path(wanted: type, text: str) -> Path:
    return Path(text)


def _check_format(path: Path, index: _Index, form: Format) -> None:
    if index.kind != form.kind:
        raise DamagedFile(f"{path} is a Tagwarden {index.kind} file, not a {form.kind} file.")
    if index.version > form.version:
        raise NewerFile(
            f"{path} has {form.kind} format {index.version}, and this Tagwarden reads up to "
            f"{form.version}. Upgrade Tagwarden."
        )


def _read_arrays(archive: zipfile.ZipFile, names: list[str]) -> Arrays:
    if damaged := archive.testzip():  # first, so that NumPy never parses a corrupt header
        raise zipfile.BadZipFile(f"wrong checksum in {damaged}")
    arrays = {}
    for number, name in enumerate(names):
        with archive.open(f"{number}.npy") as member:
            arrays[name] = read_array(member, allow_pickle=False, max_header_size=_LONGEST_DTYPE)
    return arrays
