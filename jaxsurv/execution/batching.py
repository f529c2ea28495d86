"""Run a job batch by batch, in bounded memory: on every core, every device, or a cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxsurv.core.arrays import PyTree
from jaxsurv.execution.jobs import Job, Runner
from jaxsurv.execution.remote import Scheduler, remote_batch_size, run_remotely
from jaxsurv.execution.streaming import chunks, in_order
from jaxsurv.execution.waiting import DELAY, doing, watched

if TYPE_CHECKING:
    from tqdm import tqdm


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator["tqdm"]:
    """A bar on standard error. With `progress=None` it shows to a person after two seconds."""
    from tqdm import tqdm

    shown, delay = (watched(), DELAY) if progress is None else (progress, 0)
    with (
        doing(None),
        tqdm(total=total, desc=label, unit="", leave=False, disable=not shown, delay=delay) as bar,
    ):
        yield bar


def run_batches(
    job: Job, batches: Iterable[PyTree], count: int, scheduler: Scheduler | None = None
) -> Iterator[PyTree]:
    """The output of each of `count` batches of one shape, in order, as NumPy arrays."""
    if not count:
        return
    if scheduler is not None:
        yield from run_remotely(job, batches, scheduler, count)
        return
    stream = iter(batches)
    first = next(stream)
    runner = Runner(job, first)
    pool = ThreadPoolExecutor(runner.threads)
    try:
        calls = chunks(chain([first], stream), runner.width)
        for outputs in in_order(
            lambda call: pool.submit(runner, call), calls, lambda: 4 * runner.threads
        ):
            yield from outputs
    finally:
        pool.shutdown(cancel_futures=True)


def default_size(
    job: Job, count: int, batch_of: Callable[[int], PyTree], scheduler: Scheduler | None
) -> int:
    """The lanes in a batch that suit the devices which will run it."""
    if scheduler is None:
        return job.batch_size(count, batch_of)
    return remote_batch_size(job, count, batch_of, scheduler)


def _indices(count: int, size: int, first: int = 0) -> np.ndarray:
    return np.minimum(np.arange(first, first + size, dtype="int32"), count - 1)


def start_indices(job: Job, count: int, batch_size: int | None) -> None:
    """Begin to compile what `map_indices` will run. The job's arrays may be shapes alone."""
    indices = partial(_indices, count)
    job.program.start(job.shared, indices(batch_size or job.batch_size(count, indices)))


def map_indices(
    job: Job,
    count: int,
    *,
    batch_size: int | None,
    label: str,
    progress: bool | None,
    scheduler: Scheduler | None,
) -> PyTree:
    """Stack the output of a job whose lanes are the indices 0 to `count` - 1."""
    if count < 1 or (batch_size is not None and batch_size < 1):
        raise ValueError(f"need a positive count and batch size, not {count} and {batch_size}")

    indices = partial(_indices, count)
    size = batch_size or default_size(job, count, indices, scheduler)
    firsts = range(0, count, size)
    outputs: list[PyTree] = []
    with progress_bar(count, label, progress) as bar:
        for output in run_batches(job, map(partial(indices, size), firsts), len(firsts), scheduler):
            bar.update(min(size, count - size * len(outputs)))
            outputs.append(output)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)
