"""Tell a file's format from its first bytes."""

import codecs
import re
from pathlib import PurePath

from jaxsurv.errors import InputError

HEAD = 1024
_SAS = bytes(12) + b"\xc2\xea\x81\x60"
_READ = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "xz",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "feather",
    b"FEA1\0": "feather",
    b"X\n\0\0\0": "rds",
    b"A\n2\n": "rds",
    b"A\n3\n": "rds",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    _SAS: "sas7bdat",
    b"HEADER RECORD*******": "xport",
}
_BY_SUFFIX = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"} | {
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_NOT_READ = {
    (b"%PDF-",): "a PDF document",
    (b"RDX", b"RDA2\n", b"RDA3\n"): "an R workspace (.RData); saveRDS writes what jaxsurv reads",
    (b"SQLite format 3",): "an SQLite database",
    (b"\0\x01\0\0Standard ",): "an Access database",
    (b"\x89HDF",): "an HDF5 file",
    (b"MATLAB 5", b"MATLAB 7"): "a MATLAB file",
    (b"\x93NUMPY",): "a NumPy array",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a Python pickle",
    (b"Obj\x01",): "an Avro file",
    (b"**COMPRESSED**",): "a SAS CPORT file",
    (b"7z\xbc\xaf",): "a 7-Zip archive",
    (b"Rar!\x1a",): "a RAR archive",
    (b"\x28\xb5\x2f\xfd",): "a Zstandard archive",
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8"): "an image",
    (b"{\\rtf",): "an RTF document",
    (b"version https://git-lfs",): "a Git LFS pointer, without the data",
}
_NOT_READ_BY_SUFFIX = {".dbf": "a dBASE table", ".fst": "an fst file", ".orc": "an ORC file"}
# A member's name that shows a zip archive to be one document.
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}


def not_read(what: str) -> InputError:
    """The error that names a format."""
    return InputError(
        f"The file is {what}. Save the table as CSV, Excel (.xlsx), Parquet, Feather, RDS, Stata, SAS or "
        "SPSS."
    )


def format_of(head: bytes, name: str) -> str:
    """The format of the file called `name` that begins with `head`; "text" if it is no other."""
    suffix = PurePath(name.lower()).suffix
    for mark, kind in _READ.items():
        if head.startswith(mark):
            return kind
    for marks, what in _NOT_READ.items():
        if head.startswith(marks):
            raise not_read(what)
    if suffix in _NOT_READ_BY_SUFFIX:
        raise not_read(_NOT_READ_BY_SUFFIX[suffix])
    if head[257:262] == b"ustar":
        raise not_read("a tar archive")
    words = b"".join(head.removeprefix(codecs.BOM_UTF8).lower().split())
    if re.match(rb"<(\?xml|!doctype|html|table|[\w:]+xmlns)", words):
        raise not_read("HTML or XML")
    if words.startswith((b'{"', b"[{", b"[[")):
        raise not_read("JSON")
    return _BY_SUFFIX.get(suffix, "text")


def is_workbook(members: list[str]) -> bool:
    """Whether a zip archive with these members is an Excel workbook. Other documents are refused."""
    for member in _DOCUMENTS.keys() & set(members):
        raise not_read(_DOCUMENTS[member])
    return "[Content_Types].xml" in members
