"""Work on several blocks or columns at once. Arrow lets go of Python's lock while it computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

_Item = TypeVar("_Item")
_Done = TypeVar("_Done")
_MOST_THREADS = 8


def in_threads(
    work: Callable[[_Item], _Done], items: Iterable[_Item], worth_it: bool
) -> Iterator[_Done]:
    """Like `map`, a few items ahead. Small files are not `worth_it`."""
    threads = min(pa.cpu_count(), _MOST_THREADS)
    if threads == 1 or not worth_it:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        started: deque[Future[_Done]] = deque()
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) > 2 * threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
