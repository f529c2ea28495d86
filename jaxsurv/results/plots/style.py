"""What a user can change in a plot."""

from typing import TypedDict


class StyleOptions(TypedDict, total=False):
    """The keywords of `Result.plot`."""

    title: str
