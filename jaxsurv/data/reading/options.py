"""What a user can say about how a file is to be read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from jaxsurv.arguments import Form
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, choice, plain

Decimal = Literal["point", "comma"]
DateOrder = Literal["day_first", "month_first"]
Quotes = Literal["enclose", "literal"]
MissingCodes = Annotated[Sequence[str] | Mapping[str, object], Form.LEVELS]
TextColumns = Annotated[Sequence[str], Form.COLUMNS]
Widths = Annotated[Sequence[str | int] | Mapping[str, object], Form.LEVELS]
# Whether the column of this name is to be read.
Wanted = Callable[[str], bool]

MISSING = ("", "na", "n/a", "#n/a", "nan", "<na>", "nat", "null", ".", "\\n")


def every_column(name: str) -> bool:
    """Want all."""
    return True


def tidy_name(name: object) -> str:
    """A column's name without stray spaces and line breaks."""
    return " ".join(str(name).split())


@dataclass(frozen=True)
class Reading:
    """The options of `read_table`; and whether `answers` such as yes and no become 1 and 0."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None
    na: MissingCodes = ()
    text: TextColumns = ()
    quotes: Quotes | None = None
    header: int | None = None
    comment: str | None = None
    widths: Widths = ()
    answers: bool = True

    def __post_init__(self) -> None:
        if self.header is not None and (type(plain(self.header)) is not int or self.header < 0):
            raise InputError(
                f"`header` must be the number of a line, from 1, or 0 for none; not {self.header!r}."
            )
        if self.comment is not None and not (
            isinstance(self.comment, str) and self.comment.strip()
        ):
            raise InputError(
                f"`comment` must be the start of a line, such as '#', not {self.comment!r}."
            )
        for name, known in (
            ("decimal", ("point", "comma")),
            ("date_order", ("day_first", "month_first")),
            ("quotes", ("enclose", "literal")),
        ):
            if getattr(self, name) is not None:
                choice(name, getattr(self, name), known)

    @property
    def codes(self) -> list[tuple[str | None, str]]:
        """Each missing code, after its column; or after None if it holds for all."""
        if isinstance(self.na, Mapping):
            return [(name, _spelt(x)) for name, own in self.na.items() for x in as_list(own)]
        parts = [_spelt(code).partition("=") for code in as_list(self.na)]
        return [
            (name, code) if sign and any(map(str.isalnum, name)) else (None, name + sign + code)
            for name, sign, code in parts
        ]

    def codes_of(self, name: str) -> list[str]:
        """The missing codes that hold for a column."""
        same = name.casefold()
        return [x for own, x in self.codes if own is None or tidy_name(own).casefold() == same]

    def is_text(self, name: str) -> bool:
        """Whether the column is named in `text`."""
        return name.casefold() in {tidy_name(each).casefold() for each in as_list(self.text)}


def _spelt(code: object) -> str:
    return str(plain(code)).removesuffix(" 00:00:00").strip()
