"""Run a compiled function over many indices, in bounded memory and on every core."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

Item = TypeVar("Item")
Output = TypeVar("Output")

# Rows times replicates in one batch. A CPU wants to stay in cache; an accelerator wants to be full.
_CPU_ELEMENTS = 90_000
_ACCELERATOR_ELEMENTS = 2**23
_CPU_BATCH = 125
_ACCELERATOR_BATCH = 1000
# Rows being worked on at once, over all threads: about 4 GB for a typical estimator.
_ROWS_IN_FLIGHT = 2**23


def default_batch_size(rows: int) -> int:
    """How many replicates of `rows` rows to run at once on the default backend."""
    if jax.default_backend() == "cpu":
        return int(np.clip(_CPU_ELEMENTS // rows, 1, _CPU_BATCH))
    return int(np.clip(_ACCELERATOR_ELEMENTS // rows, 1, _ACCELERATOR_BATCH))


def worker_count(rows_per_batch: int) -> int:
    """Threads that feed the backend: one for each core that memory allows, or one for a device."""
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(np.clip(_ROWS_IN_FLIGHT // rows_per_batch, 1, cores or 1))


_USES_LAPACK: "WeakKeyDictionary[Any, bool]" = WeakKeyDictionary()


def safe_workers(function: Any, lowered: Any, rows_per_batch: int) -> int:
    """`worker_count`, or 1 if the `lowered` form of `function` calls LAPACK.

    A batched LAPACK call waits for XLA's own threads, so two at once can wait for each other.
    """
    if function not in _USES_LAPACK:
        _USES_LAPACK[function] = "@lapack_" in lowered.as_text()
    return 1 if _USES_LAPACK[function] else worker_count(rows_per_batch)


def progress_bar(total: int, label: str, progress: bool | None, done: int = 0) -> Any:
    """A bar on standard error. With `progress=None` it shows on a terminal after two seconds."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        initial=done,
        desc=label,
        unit="",
        leave=False,
        disable=None if progress is None else not progress,
        delay=2 if progress is None else 0,
    )


def map_in_threads(
    function: Callable[[Item], Output], items: Iterable[Item], workers: int
) -> Iterator[Output]:
    """Yield `function(item)` as NumPy arrays, in order, with few results ever waiting."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(item: Item) -> Output:
        with jax.enable_x64(x64):  # the setting is local to a thread
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[Output]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_batches(
    function: Any,
    args: tuple[Any, ...],
    count: int,
    *,
    rows: int,
    batch_size: int | None,
    label: str,
    progress: bool | None,
) -> Any:
    """Stack `function(*args, indices)` over the indices 0 to `count` - 1.

    `function` is jitted. Every batch has one shape, so it is compiled once, before threads start.
    """
    if count < 1 or (batch_size is not None and batch_size < 1):
        raise ValueError(f"need a positive count and batch size, not {count} and {batch_size}")
    size = batch_size or default_batch_size(rows)
    args = jax.device_put(args)

    def indices(first: int) -> np.ndarray:
        return np.minimum(np.arange(first, first + size, dtype="int32"), count - 1)

    lowered = function.lower(*args, indices(0))
    compiled = lowered.compile()
    batches: list[Any] = []
    with progress_bar(count, label, progress) as bar:
        for batch in map_in_threads(
            lambda first: compiled(*args, indices(first)),
            range(0, count, size),
            safe_workers(function, lowered, rows * size),
        ):
            bar.update(min(size, count - size * len(batches)))
            batches.append(batch)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
