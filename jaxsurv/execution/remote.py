"""Run the batches of a job on the workers of a Dask cluster."""

import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax

from jaxsurv.core.arrays import PyTree
from jaxsurv.execution import store
from jaxsurv.execution.jobs import Job, Runner
from jaxsurv.execution.streaming import chunks, in_order
from jaxsurv.version import __version__

# Batches in a task. A task costs the scheduler a few milliseconds, and a small batch takes about one.
_TASK_BATCHES = 8
_KEPT_RUNNERS = 2
# Seconds to wait for a task before looking whether there is any worker.
_PATIENCE = 5.0

_runners: dict[str, Runner] = {}
_compiling = threading.Lock()
_log = logging.getLogger("jaxsurv")


class DaskFuture(Protocol):
    """What is used of a `distributed.Future`."""

    def result(self, timeout: float | None = None) -> PyTree:
        """Wait for the output."""

    def done(self) -> bool:
        """Whether the task has ended."""

    def cancel(self) -> object:
        """Give up the task."""


class DaskClient(Protocol):
    """What is used of a `distributed.Client`, which need not be installed."""

    def submit(
        self, func: Callable[..., object], /, *args: object, key: str = ..., pure: bool = ...
    ) -> DaskFuture:
        """Run `func(*args)` on a worker."""

    def nthreads(self) -> Mapping[str, int]:
        """The threads of each worker."""


@runtime_checkable
class DaskCluster(Protocol):
    """A cluster that a client can connect to."""

    @property
    def scheduler_address(self) -> str:
        """Where its scheduler listens."""


Scheduler: TypeAlias = DaskClient | DaskCluster | str | Path
"""A client, a cluster, an address, or the path of a scheduler file."""


class SchedulerError(ConnectionError):
    """The cluster cannot be used."""


def _versions() -> str:
    return f"jaxsurv {__version__} (source {store.SOURCE[:12]}) with JAX {jax.__version__}"


class _Sender(NamedTuple):
    """What a worker must know before it unpacks anything."""

    versions: str
    x64: bool

    def unpack(self, payload: bytes) -> PyTree:
        if self.versions != _versions():
            raise SchedulerError(
                f"A worker has {_versions()}, but this process has {self.versions}."
            )
        with jax.enable_x64(self.x64):  # or else JAX arrays would arrive as float32
            return pickle.loads(payload)


def _size(sender: _Sender, payload: bytes, count: int) -> int:
    """On a worker: the batch that suits its devices."""
    job, batch_of = sender.unpack(payload)
    with jax.enable_x64(job.x64):
        return job.batch_size(count, batch_of)


def _work(name: str, sender: _Sender, payload: bytes, batches: list[PyTree]) -> list[PyTree]:
    """On a worker: compile the job if this is its first task here, and run the batches."""
    with _compiling:
        runner = _runners.pop(name, None) or Runner(sender.unpack(payload), batches[0])
        _runners[name] = runner
        for stale in list(_runners)[:-_KEPT_RUNNERS]:
            del _runners[stale]
    return [output for chunk in chunks(batches, runner.width) for output in runner(chunk)]


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[DaskClient]:
    """A client for `scheduler`: a Client, a cluster, an address, or the path of a scheduler file."""
    try:
        from distributed import Client
    except ImportError:
        raise SchedulerError("Dask is not installed. Install jaxsurv's extra 'dask'.") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    where: dict[str, Scheduler] = {"address": scheduler}
    if isinstance(scheduler, str | Path) and "://" not in str(scheduler):
        if not Path(scheduler).is_file():
            raise SchedulerError(
                f"There is no scheduler file {str(scheduler)!r}. An address begins with tcp:// or tls://."
            )
        where = {"scheduler_file": str(scheduler)}
    elif not isinstance(scheduler, str | DaskCluster):
        raise SchedulerError(f"{scheduler!r} is not a Dask client, cluster, address or file.")
    try:
        client = Client(**where, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise SchedulerError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


@dataclass(frozen=True)
class _Patient:
    """A task whose caller is told if it waits on a cluster without workers."""

    client: DaskClient
    future: DaskFuture

    def result(self) -> PyTree:
        warned = False
        while True:
            try:
                return self.future.result(timeout=_PATIENCE)
            except TimeoutError:
                if self.future.done():
                    return self.future.result()
            if not warned and not self.client.nthreads():
                _log.warning("The cluster of `scheduler` has no workers. Waiting for one to join.")
                warned = True

    def cancel(self) -> object:
        return self.future.cancel()


def _sent(client: DaskClient, thing: object, name: str) -> DaskFuture:
    import cloudpickle

    with warnings.catch_warnings():
        # Scattered data die with their worker. As a task, the scheduler can hand them out again.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, cloudpickle.dumps(thing), key=name)


def remote_batch_size(
    job: Job, count: int, batch_of: Callable[[int], PyTree], scheduler: Scheduler
) -> int:
    """`job.batch_size` on a worker, whose devices may differ from this machine's."""
    with connected(scheduler) as client:
        payload = _sent(client, (job, batch_of), f"jaxsurv-{uuid.uuid4().hex}")
        share = -(-count // max(len(client.nthreads()), 1))
        asked = client.submit(_size, _Sender(_versions(), job.x64), payload, share, pure=False)
        return _Patient(client, asked).result()


def run_remotely(
    job: Job, batches: Iterable[PyTree], scheduler: Scheduler, count: int
) -> Iterator[PyTree]:
    """The outputs of about `count` `batches` in order. The work of a lost worker is done again."""
    with connected(scheduler) as client:
        name, sender = f"jaxsurv-{uuid.uuid4().hex}", _Sender(_versions(), job.x64)
        payload = _sent(client, job, name)
        checked, threads = 0.0, 1

        def capacity() -> int:
            """The workers' threads, of which there may be more as a queue lets them start."""
            nonlocal checked, threads
            if not checked or time.monotonic() > checked + 2:
                checked, threads = time.monotonic(), max(sum(client.nthreads().values()), 1)
            return threads

        def tasks() -> Iterator[list[PyTree]]:
            stream = iter(batches)
            while task := list(islice(stream, min(-(-count // capacity()), _TASK_BATCHES))):
                yield task

        yield from chain.from_iterable(
            in_order(
                lambda task: _Patient(
                    client, client.submit(_work, name, sender, payload, task, pure=False)
                ),
                tasks(),
                lambda: 4 * capacity(),
            )
        )
