"""Read text as numbers, with a decimal point or a decimal comma."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MARKS = {"point": (".", ","), "comma": (",", ".")}
_PATTERNS = {
    style: rf"^[+−-]?(?:(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+)(?:[{decimal}]\d*)?"
    rf"|[{decimal}]\d+)(?:[eE][+−-]?\d+)?$"
    for style, (decimal, thousands) in _MARKS.items()
}
_EITHER = re.compile("|".join(_PATTERNS.values()), re.ASCII)
# From here on a float cannot tell neighbouring whole numbers apart.
EXACT = 2**53


def looks_numeric(text: str) -> bool:
    """Whether the text is a number in either style."""
    return _EITHER.match(text) is not None


def in_style(text: pa.Array, style: str) -> np.ndarray:
    """The numbers in `text`, and NaN for whatever is not one in that style."""
    decimal, thousands = _MARKS[style]
    text = pc.if_else(pc.match_substring_regex(text, _PATTERNS[style]), text, None)
    present = characters(pa.chunked_array([text]))
    for old, new in [*((x, "") for x in thousands + " '’"), (decimal, "."), ("−", "-")]:
        if old != new and old.encode()[0] in present:
            text = pc.replace_substring(text, old, new)
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def characters(text: pa.ChunkedArray) -> set[int]:
    """The bytes that occur in the text, or in the buffers that it shares."""
    seen: set[int] = set()
    for chunk in text.chunks:
        if len(chunk) and (data := chunk.buffers()[2]) is not None:
            kind = "int64" if pa.types.is_large_string(chunk.type) else "int32"
            offsets = np.frombuffer(chunk.buffers()[1], kind, len(chunk) + chunk.offset + 1)
            rest = data[int(offsets[chunk.offset]) : int(offsets[-1])].to_pybytes()
            while rest := rest.translate(None, bytes(seen)):
                seen |= set(rest[:4096])
    return seen


def plain_numbers(text: pa.ChunkedArray, present: set[int], style: str) -> pa.ChunkedArray | None:
    """The quick way, for a column of the bytes `present` with no marks of thousands; otherwise None."""
    decimal = _MARKS[style][0]
    if not present <= set(b"0123456789+-eE" + decimal.encode()):
        return None
    if ord(",") in present:
        text = pc.replace_substring(text, ",", ".")
    try:
        return pc.cast(text, pa.int64() if present <= set(b"0123456789-") else pa.float64())
    except pa.ArrowInvalid:
        return None
