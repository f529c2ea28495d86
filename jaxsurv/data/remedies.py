"""What the function being run can do, so that a message names no remedy that it would refuse."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_offer: ContextVar[tuple[Collection[str] | None, bool]] = ContextVar(
    "jaxsurv_remedies", default=(None, True)
)


@contextmanager
def offering(arguments: Collection[str], recurrent: bool = False) -> Iterator[None]:
    """Inside the block, the function has these `arguments`, and may take `recurrent` events."""
    token = _offer.set((arguments, recurrent))
    try:
        yield
    finally:
        _offer.reset(token)


def offers(argument: str) -> bool:
    """Whether the function has that argument. Outside `offering`, it is taken to."""
    arguments = _offer.get()[0]
    return arguments is None or argument in arguments


def takes_recurrent_events() -> bool:
    """Whether a person's rows may go on after an event."""
    return _offer.get()[1]
