"""A text file in any encoding, as blocks of whole lines of UTF-8."""

import codecs
import unicodedata
from collections.abc import Iterator

from jaxsurv.data.reading.formats import not_read
from jaxsurv.data.reading.sources import File
from jaxsurv.errors import InputError, warn

BLOCK = 2**21
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    odd, even = head[1::2].count(0), head[::2].count(0)
    if max(odd, even) > max(len(head) / 8, 4 * min(odd, even)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head:
        raise not_read("binary, in a format that jaxsurv does not know")
    return None


def _is_utf8(file: File) -> bool:
    stream, decoder = file.rewound(), codecs.getincrementaldecoder("utf-8")()
    try:
        while block := stream.read(BLOCK):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def encoding_of(file: File, given: str | None) -> tuple[str, str]:
    """The file's encoding, and what to do with bytes that it does not have."""
    if given is not None:
        try:
            return codecs.lookup(given).name, "strict"
        except LookupError:
            raise InputError(
                f"`encoding={given!r}` is not known. Examples are cp1250 and latin1."
            ) from None
    if (marked := _marked(file.rewound().read(200))) or file.plain or _is_utf8(file):
        return marked or "utf-8", "strict"
    warn(
        "The file is not Unicode, and was read as Windows-1252. If accents look wrong, give `encoding`."
    )
    return "cp1252", "backslashreplace"


def _as_utf8(file: File, encoding: tuple[str, str]) -> Iterator[bytes]:
    stream, decoder = file.rewound(), codecs.getincrementaldecoder(encoding[0])(encoding[1])
    if file.plain and encoding[0] == "utf-8":
        yield from iter(lambda: stream.read(BLOCK), b"")
        return
    done, zeros = 0, False
    try:
        while block := stream.read(BLOCK):
            text = decoder.decode(block)
            kept = text.rstrip("\0")
            if "\0" in kept or (zeros and kept):
                raise InputError(
                    "The file has zero bytes among its text, so it is damaged. Copy it again."
                )
            done, zeros = done + len(block), zeros or kept != text
            yield kept.encode()
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        raise InputError(
            f"The file is not valid {encoding[0]} at byte {done + error.start:,}. Check `encoding`."
        ) from None


def _tidied(lines: bytes, plain: bool) -> bytes:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if plain or lines.isascii():
        return lines
    return unicodedata.normalize("NFC", lines.decode().replace("\ufeff", "")).encode()


def text_blocks(file: File, encoding: tuple[str, str]) -> Iterator[bytes]:
    """The file's lines, each ending in a line feed, some thousands at a time."""
    rest = b""
    for block in _as_utf8(file, encoding):
        # A carriage return at the very end may be half of a line end.
        end = 1 + (block.rfind(b"\n") if b"\n" in block else block.rfind(b"\r", 0, -1))
        if end:
            yield _tidied(b"".join([rest, memoryview(block)[:end]]), file.plain)
        rest = block[end:] if end else rest + block
    if rest := rest.rstrip(b"\x1a"):
        yield _tidied(rest.removesuffix(b"\r") + b"\n", file.plain)
