"""Open a path, standard input or an archive as plain files, within the limits."""

import bz2
import gzip
import lzma
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePath
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple, cast

import numpy as np

from jaxsurv.data.reading import limits
from jaxsurv.data.reading.formats import HEAD, format_of, is_workbook
from jaxsurv.errors import InputError, JaxsurvError, choice, listing

_BLOCK = 2**20
_IN_MEMORY = 2**28
_MOST_NESTED = 3
_UNPACK: dict[str, Callable[[IO[bytes]], object]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_COMPANIONS = ("readme", "license", "licence", "codebook", "metadata")


class File(NamedTuple):
    """An open file that can be read again from its start. `format` is as `format_of` gives it.

    For text, `lines` is about how many it has, and `plain` whether it is ASCII without zero bytes.
    """

    name: str
    format: str
    stream: IO[bytes]
    lines: int = 0
    plain: bool = False

    def rewound(self) -> IO[bytes]:
        """The stream, at its start."""
        self.stream.seek(0)
        return self.stream


@contextmanager
def opened(source: str | Path, member: str | None = None) -> Iterator[Iterator[File]]:
    """The files in `source`: one, unless it is a zip archive without that `member`.

    Whatever goes wrong inside the block becomes an InputError that names the source.
    """
    try:
        with ExitStack() as stack:
            stream = (
                sys.stdin.buffer if str(source) == "-" else stack.enter_context(open(source, "rb"))
            )
            if str(source) == "-" or not Path(source).is_file():
                stream = _spooled(stream, str(source), stack)
            limits.check_bytes(stream.seek(0, 2))
            yield _files(stream, str(source), member, stack, 0)
    except JaxsurvError:
        raise
    except ImportError as error:
        raise InputError(
            f"{source} needs a further package. Install jaxsurv's extra 'files'. ({error})"
        ) from None
    except MemoryError:
        raise InputError(f"{source} does not fit in memory. Keep only what you need.") from None
    except Exception as error:  # each library has its own errors for a damaged file
        if isinstance(error, Warning):
            raise
        reason = getattr(error, "strerror", None) or str(error) or "it is damaged"
        raise InputError(f"{source} cannot be read: {reason.rstrip('.')}.") from None


def _blocks(stream: IO[bytes], name: str) -> Iterator[tuple[bytes, int]]:
    """The rest of a stream and its lines so far, for as long as it is within the limits."""
    size, feeds, returns, line, text = 0, 0, 0, 0, None
    while block := stream.read(_BLOCK):
        text = format_of(block[:HEAD], name) == "text" if text is None else text
        size += len(block)
        limits.check_bytes(size)
        if text:
            ends = int(np.count_nonzero(np.frombuffer(block, "uint8") == ord("\n")))
            feeds, returns = feeds + ends, returns + (0 if ends else block.count(b"\r"))
            line = 0 if ends or b"\r" in block else line + len(block)
            limits.check_shape(feeds + returns - limits.SAMPLED_ROWS)
            limits.check_line(line)
        yield block, feeds + returns


def _spooled(stream: IO[bytes], name: str, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(SpooledTemporaryFile(_IN_MEMORY))  # noqa: SIM115
    for block, _ in _blocks(stream, name):
        copy.write(block)
    return copy


def _files(
    stream: IO[bytes], name: str, member: str | None, stack: ExitStack, depth: int
) -> Iterator[File]:
    stream.seek(0)
    kind, lines, plain = format_of(stream.read(HEAD), name), 0, True
    if depth > _MOST_NESTED:
        raise InputError("The file is an archive within archives. Unpack it.")
    if kind == "text" or depth:
        # Counting costs little beside parsing, and takes no memory. It also checks an archive's sums.
        stream.seek(0)
        for block, count in _blocks(stream, name):
            lines, plain = count, plain and block.isascii() and b"\0" not in block
    stream.seek(0)
    if depth and kind != "text":
        stream = _spooled(stream, name, stack)
        stream.seek(0)
    if kind in _UNPACK:
        inner = cast(IO[bytes], _UNPACK[kind](stream))
        packed = PurePath(name.lower()).suffix in (".gz", ".bz2", ".xz")
        yield from _files(
            inner, name.rpartition(".")[0] if packed else name, member, stack, depth + 1
        )
    elif kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if is_workbook(archive.namelist()):
            limits.check_bytes(sum(each.file_size for each in archive.infolist()))
            _check_whole(archive)
            yield File(name, "xlsx", stream)
            return
        for each in _members(archive, member):
            limits.check_bytes(archive.getinfo(each).file_size)
            yield from _files(archive.open(each), each, None, stack, depth + 1)
    else:
        yield File(name, kind, stream, lines, plain)


def _check_whole(workbook: zipfile.ZipFile) -> None:
    """A workbook that has lost its styles still opens, with numbers for its dates."""
    listed = set(
        re.findall(r'PartName="/(xl/styles\.xml)"', workbook.read("[Content_Types].xml").decode())
    )
    if workbook.testzip() is not None or not listed <= set(workbook.namelist()):
        raise InputError("The workbook is damaged. Copy it again.")


def _members(archive: zipfile.ZipFile, member: str | None) -> list[str]:
    """The member that is asked for, or else those that may hold a table."""
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/")
        and not name.startswith("__MACOSX")
        and PurePath(name).name[0] != "."
    ]
    if member is not None and len(names) > 1:
        return [name for name in names if PurePath(name).name == member][:1] or [
            choice("sheet", member, names)
        ]
    tables = [
        name
        for name in names
        if not PurePath(name.lower()).name.startswith(_COMPANIONS)
        and not PurePath(name.lower()).stem.endswith("_metadata")
        and PurePath(name.lower()).suffix not in (".pdf", ".md", ".doc", ".docx", ".html")
    ]
    if not names:
        raise InputError("The archive is empty.")
    return tables or names


def only_file(files: Iterator[File]) -> File:
    """The one file of a source."""
    first, *others = files
    if others:
        names = listing(each.name for each in (first, *others))
        raise InputError(f"The archive holds {names}. Choose one with `sheet`.")
    return first
