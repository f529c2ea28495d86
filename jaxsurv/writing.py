"""Write files so that a reader sees the old one or the new one, never a part."""

import errno
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from jaxsurv.errors import InputError

_OTHER_FORMATS = (
    "xlsx xlsm xls ods parquet feather arrow dta sav sas7bdat xpt rds rdata tsv gz bz2 xz zip html htm "
    "xml pdf doc docx odt rtf tex md markdown pptx png svg jpg pkl pickle yaml yml"
)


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


def check_table_name(path: str | Path) -> None:
    """Refuse a name that promises another format than CSV or JSON."""
    if Path(path).suffix[1:].lower() in _OTHER_FORMATS.split():
        raise InputError(
            f"{path} cannot be written: tables are saved as .csv, and results also as .json. For LaTeX "
            "or Excel, use result.formatted().to_latex() or .to_excel()."
        )
