"""Work through a stream of any length in order, with only a little of it in hand."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output", covariant=True)


class Future(Protocol[Output]):
    """What the futures of a thread pool and of Dask have in common."""

    def result(self) -> Output:
        """Wait for the output."""

    def cancel(self) -> object:
        """Give up the work if it has not begun."""


def chunks(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Lists of `size` items; the last may be shorter."""
    stream = iter(items)
    while chunk := list(islice(stream, size)):
        yield chunk


def in_order(
    submit: Callable[[Item], Future[Output]], items: Iterable[Item], ahead: Callable[[], int]
) -> Iterator[Output]:
    """The results of the futures `submit(item)`, with at most `ahead()` of them waiting."""
    waiting: deque[Future[Output]] = deque()
    try:
        for item in items:
            waiting.append(submit(item))
            while len(waiting) > ahead():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
