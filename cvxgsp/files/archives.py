"""The bytes of the tables in a file, which may be packed with gzip or zip."""

from __future__ import annotations

import gzip
import io
import lzma
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple
from zipfile import BadZipFile, ZipFile

from cvxgsp._checks import readable_file
from cvxgsp.errors import InputError, listing

MAX_FILE_MB = 100
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
ARCHIVE_ENDINGS = (".gz", ".zip")
ZIP_START = b"PK\x03\x04"
_GZIP_START = b"\x1f\x8b"
_OTHER_ARCHIVES = (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
# zipfile raises a RuntimeError for a password or a method that it does not know.
_DAMAGE = (OSError, EOFError, BadZipFile, RuntimeError, zlib.error, lzma.LZMAError)


class File(NamedTuple):
    """An unpacked table. The path of a zip's member is the zip's own, and then the member's."""

    path: Path
    content: bytes


def tables_in(path: Path) -> list[File]:
    """The file itself, or else the tables that are packed in it."""
    readable_file(path, MAX_FILE_MB)
    content = path.read_bytes()
    try:
        if content.startswith(_GZIP_START):
            files = [File(path, _limited(path, gzip.GzipFile(fileobj=io.BytesIO(content))))]
        elif content.startswith(ZIP_START) and not _is_workbook(content):
            files = _members(path, content)
        else:
            files = [File(path, content)]
        _check_unpacked(path, files)
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be unpacked ({error}); download it again") from None
    return files


def only_table_in(path: Path) -> File:
    """For a reader that takes one table."""
    files = tables_in(path)
    if len(files) > 1:
        names = listing([file.path.name for file in files], 5)
        raise InputError(f"{path} holds several tables, {names}; unpack it and give one of them")
    return files[0]


def bare_name(path: Path) -> str:
    """ "june" for june.csv and for june.csv.gz."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def check_size(path: Path, size: float) -> None:
    """Refuse a file whose content is of so many bytes once it is unpacked."""
    if size > MAX_FILE_MB * 1e6:
        raise InputError(
            f"{path} is over the limit of {MAX_FILE_MB} MB once it is unpacked; split it, or load "
            "it yourself and pass the result in Python"
        )


def _limited(path: Path, stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """An archive may state a false size, so the reading stops at the limit."""
    with stream:
        content = stream.read(int(MAX_FILE_MB * 1e6) + 1)
    check_size(path, len(content))
    return content


def _is_workbook(content: bytes) -> bool:
    return "[Content_Types].xml" in ZipFile(io.BytesIO(content)).namelist()


def _members(path: Path, content: bytes) -> list[File]:
    archive = ZipFile(io.BytesIO(content))
    names = [
        name
        for name in sorted(archive.namelist())
        if not name.endswith("/") and not PurePosixPath(name).name.startswith((".", "~"))
    ]
    if len(names) > 1:
        names = [name for name in names if name.lower().endswith(TABLE_ENDINGS)]
    # A note often comes with the tables.
    names = [name for name in names if not name.lower().endswith(".txt")] or names
    if not names:
        raise InputError(f"{path} holds no CSV, TSV, xlsx or Parquet file; check the download")
    return [File(path / name.lstrip("/"), _limited(path, archive.open(name))) for name in names]


def _check_unpacked(path: Path, files: list[File]) -> None:
    """A workbook is a zip itself, and counts at its unpacked size."""
    size = 0
    for file in files:
        is_zip = file.content.startswith(ZIP_START)
        is_tar = file.content[257:262] == b"ustar"
        is_packed = file.content.startswith((_GZIP_START, *_OTHER_ARCHIVES))
        if is_packed or is_tar or (is_zip and not _is_workbook(file.content)):
            raise InputError(
                f"{file.path} is compressed twice, or neither with gzip nor with zip; unpack it"
            )
        if is_zip:
            size += sum(part.file_size for part in ZipFile(io.BytesIO(file.content)).infolist())
        else:
            size += len(file.content)
    check_size(path, size)
