"""Write files so that a reader sees the old one or the new one, never a part."""

import errno
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from jaxsurv.errors import InputError


class Format(NamedTuple):
    """A kind of document.

    Attributes:
        writer: its module in `results.documents`.
        needs: the module and the package of any library that it needs.
        figures: the suffix of its figures, if they are files beside it.
    """

    writer: str
    needs: tuple[str, str] | None = None
    figures: str = ""


DOCUMENTS = {
    ".docx": Format("word", ("docx", "python-docx")),
    ".tex": Format("latex", figures="pdf"),
    ".xlsx": Format("excel", ("openpyxl", "openpyxl")),
    **dict.fromkeys((".html", ".htm"), Format("web")),
    **dict.fromkeys((".md", ".markdown"), Format("markdown", figures="png")),
}
DOCUMENT_SUFFIXES = ".docx, .tex, .xlsx, .html or .md"


def write_atomically(path: str | Path, content: bytes, *, replace: bool = True) -> bool:
    """Write `content` beside `path`, then move it into place. Links and permissions are kept.

    Without `replace`, a file that is already there stays, even if another process made it an instant
    ago, and False is returned.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.part")
    try:
        if target.is_symlink():
            raise OSError(errno.ELOOP, "its links form a loop")
        if Path(path).exists() and not Path(path).is_file():  # a device or a pipe is not replaced
            Path(path).write_bytes(content)
            return True
        with partial.open("wb") as stream:
            if replace and target.exists():
                if not os.access(target, os.W_OK):
                    raise PermissionError(errno.EACCES, "it is read-only")
                shutil.copymode(target, partial)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if not replace:
            return _claim(partial, target)
        partial.replace(target)
        return True
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _claim(partial: Path, target: Path) -> bool:
    try:
        try:
            os.link(partial, target)
        except FileExistsError:
            raise
        except OSError:  # this file system has no hard links, so the file is empty for an instant
            target.touch(exist_ok=False)
            partial.replace(target)
    except FileExistsError:
        return False
    return True


def is_document(path: str | Path) -> bool:
    """Whether `path` names a document, and not CSV or JSON. A name that cannot be written is refused.

    A name without a suffix, such as that of a pipe, gets CSV.
    """
    suffix = Path(path).suffix.lower()
    if suffix in ("", ".csv", ".json"):
        return False
    if suffix not in DOCUMENTS:
        raise InputError(
            f"{path} cannot be written: its suffix must be {DOCUMENT_SUFFIXES} for a formatted table, "
            "or .csv or .json for the numbers in full."
        )
    if (needs := DOCUMENTS[suffix].needs) and find_spec(needs[0]) is None:
        raise InputError(
            f"{path} cannot be written without the package {needs[1]}. Install jaxsurv's extra 'tables'."
        )
    return True


def refuse_formatting(options: Mapping[str, object]) -> None:
    """Refuse any of the `options` of a formatted table, where none is being written."""
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f"`{name}` is for a formatted table: an output file that ends in {DOCUMENT_SUFFIXES}."
        )
