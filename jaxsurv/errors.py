"""Errors and warnings.

Messages write an argument as `name=value` in backticks; the command line shows it as a flag.
"""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self, TypeVar, cast

_Choice = TypeVar("_Choice", bound=str)


class JaxsurvError(Exception):
    """The base of every error that jaxsurv raises on purpose."""


class InputError(JaxsurvError, ValueError):
    """The data or the arguments cannot be analysed as they are."""


class BadValueError(InputError):
    """A cell holds a value that no analysis can use, so no subgroup may be left out in its place."""


class FitError(JaxsurvError, RuntimeError):
    """A model has no unique, finite solution on these data."""


class JaxsurvWarning(UserWarning):
    """Something that a reader of the result should know."""


class Evidence(str):
    """The message of a warning that rests on a statistical test, and so can arise by chance.

    Attributes:
        strength: the test's z-score over the one from which it warns, where that is known.
    """

    strength: float

    def __new__(cls, message: str, strength: float = float("inf")) -> Self:
        self = super().__new__(cls, message)
        self.strength = strength
        return self


_collected: ContextVar[list[str] | None] = ContextVar("jaxsurv_warnings", default=None)
_held: ContextVar[list[str] | None] = ContextVar("jaxsurv_held_warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the messages that `warn` gives inside the block."""
    outer = _collected.get()
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
        if outer is not None:
            outer.extend(message for message in messages if message not in outer)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Gather them without giving them, for a caller that repeats an analysis and will pass some on."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn at the caller's own line, and keep the message for the result being built, once."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    message, messages = str(message), _collected.get()
    if messages is not None:
        if message in messages:
            return
        messages.append(message)
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxsurv.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, JaxsurvWarning, stacklevel=depth)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Values for a message: 'a', 'b', 'c' and 4 more."""
    shown = [repr(plain(value)) for value in values]
    extra = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + extra


def plain(value: object) -> object:
    """A NumPy scalar as Python's, and a whole float as an integer, for display."""
    value = value.item() if hasattr(value, "item") else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def counted(count: int, noun: str) -> str:
    """'1 row' or '1,204 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """The known name nearest to `name` as a question, or else a list of them."""
    names = {str(each).strip().lower(): each for each in known}
    near = difflib.get_close_matches(str(name).strip().lower(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from {listing(names.values(), 20)}."


def choice(argument: str, value: object, choices: Iterable[_Choice]) -> _Choice:
    """Return `value` if it is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{argument}={value!r}` is not available. {suggestion(value, choices)}")
    return cast(_Choice, value)
