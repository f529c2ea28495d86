"""The room that text takes, for plots that lay out tables and boxes."""

import textwrap


def width(text: str, size: float, bold: bool = False) -> float:
    """The width in points of the longest line of `text`, in a font of that `size`."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size, weight="bold" if bold else "normal")
    measure = text_to_path.get_text_width_height_descent
    return max((measure(x, font, False)[0] for x in text.splitlines() if x), default=0.0)


def wrapped(text: str, most: int) -> str:
    """`text` in lines of at most so many characters, with its own line breaks kept."""
    return "\n".join(textwrap.fill(x, most, break_on_hyphens=False) for x in text.splitlines())


def line_count(text: str) -> int:
    """How many lines `text` has."""
    return text.count("\n") + 1
