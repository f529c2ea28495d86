"""Write files so that a reader sees the old one or the new one, never a part."""

import os
import uuid
from pathlib import Path

from jaxsurv.errors import InputError

_OTHER_FORMATS = "xlsx xls ods parquet dta sav sas7bdat rds tsv gz zip html pdf docx"


def write_atomically(path: str | Path, content: bytes) -> None:
    """Write `content` beside `path`, then move it into place."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(content)
            return
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        partial.unlink(missing_ok=True)


def check_table_name(path: str | Path) -> None:
    """Refuse a name that promises another format than CSV or JSON."""
    if Path(path).suffix[1:].lower() in _OTHER_FORMATS.split():
        raise InputError(
            f"{path} cannot be written: tables are saved as .csv, and results also as .json."
        )
