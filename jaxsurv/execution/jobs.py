"""A function of many independent lanes, compiled for the devices of this machine."""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from operator import itemgetter

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.core.arrays import PyTree
from jaxsurv.execution import devices
from jaxsurv.execution.compiling import Program, compiled
from jaxsurv.execution.streaming import chunks

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("lanes")

# A batched LAPACK call waits for XLA's own threads, so two at once can wait for each other.
_LAPACK_TURN = threading.Lock()


def _whole(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    shared: tuple[PyTree, ...],
    lanes: PyTree,
) -> PyTree:
    return function(*static, *shared, lanes)


def _sharded(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    mesh: Mesh,
    shared: tuple[PyTree, ...],
    lanes: PyTree,
) -> PyTree:
    # Each device runs the program of a single device, so their number cannot change a result.
    return jax.shard_map(
        lambda shared, lanes: _whole(function, static, shared, lanes),
        mesh=mesh,
        in_specs=(_SHARED, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )(shared, lanes)


@dataclass(frozen=True)
class Job:
    """The work `function(*static, *shared, lanes)`, for any number of batches of lanes.

    A batch is a pytree of arrays with one entry for each lane: a replicate, or a data set. So is
    the function's output. A job can be pickled, and carries its precision with it.

    Attributes:
        static: hashable arguments; compiled code is cached under them and the function.
        shared: arrays that every lane reads.
        rows: the size of one lane, which bounds the batches that run at once.
        long_run: compile for speed, whatever time that takes.
        most_lanes: a larger batch is computed in parts of this size.
        shared_bytes: the size of `shared`, if lanes can multiply by it together.
    """

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    shared: tuple[PyTree, ...]
    rows: int
    long_run: bool = False
    x64: bool = field(default_factory=lambda: jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    most_lanes: int | None = None
    shared_bytes: int = 0

    @property
    def program(self) -> Program:
        """The function of `shared` and one batch, on one device."""
        crowded = devices.thread_count(self.rows) == devices.core_count()
        return compiled(
            _whole,
            self.function,
            self.static,
            cost=np.inf,
            long_run=self.long_run,
            one_core=crowded,
        )

    def batch_size(self, count: int, batch_of: Callable[[int], PyTree]) -> int:
        """The default lanes in a batch; fewer if the compiler finds that a device cannot hold them."""
        size = devices.default_batch_size(self.rows, count, self.shared_bytes)
        while size > 1 and devices.memory_limit():
            try:
                program = self.program.start(self.shared, batch_of(size)).result()
            except (RuntimeError, MemoryError) as error:
                if not out_of_memory(error):
                    raise
                size //= 2
                continue
            usage = program.run.memory_analysis()
            needed = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
            if needed <= devices.memory_budget():
                break
            size = max(size * devices.memory_budget() // needed, 1)
        return size


def out_of_memory(error: Exception) -> bool:
    """Whether the error is NumPy's, Arrow's or XLA's way to say so."""
    words = ("RESOURCE_EXHAUSTED", "Out of memory")
    return isinstance(error, MemoryError) or any(x in str(error) for x in words)


def _lanes(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


def _parts(batch: PyTree, size: int) -> list[PyTree]:
    """A batch in parts of `size` lanes. The last is filled up with its last lane."""
    lanes = _lanes(batch)
    picks = np.minimum(np.arange(-(-lanes // size) * size), lanes - 1).reshape(-1, size)
    return [jax.tree.map(itemgetter(own), batch) for own in picks]


class Runner:
    """A job, ready for batches shaped like `batch`. Any thread may call it.

    If memory runs out, in compiling or in running, batches are computed in smaller parts.

    Attributes:
        width: the batches in one call, one for each device.
        threads: how many calls are worth making at once. Further calls wait for their turn.
    """

    def __init__(self, job: Job, batch: PyTree) -> None:
        self._job, self._batch, self._lanes = job, batch, _lanes(batch)
        self._loaded = self._load(min(self._lanes, job.most_lanes or self._lanes))
        self.width, self.threads = self._loaded.width, self._loaded.threads
        self._places, self._shrinking = threading.Semaphore(self.threads), threading.Lock()

    def _load(self, size: int) -> "_Loaded":
        try:
            return _Loaded(self._job, _parts(self._batch, size)[0])
        except (RuntimeError, MemoryError) as error:
            if size == 1 or not out_of_memory(error):
                raise
        return self._load(-(-size // 2))

    def __call__(self, batches: Sequence[PyTree]) -> list[PyTree]:
        """The output of each of up to `width` batches, as NumPy arrays."""
        while True:
            loaded = self._loaded
            try:
                with self._places:
                    return self._run(loaded, batches)
            except (RuntimeError, MemoryError) as error:
                if loaded.lanes == 1 or not out_of_memory(error):
                    raise
            with self._shrinking:
                if self._loaded is loaded:
                    self._loaded = self._load(-(-loaded.lanes // 2))

    def _run(self, loaded: "_Loaded", batches: Sequence[PyTree]) -> list[PyTree]:
        if loaded.lanes == self._lanes:
            return loaded(batches)
        parts = [part for batch in batches for part in _parts(batch, loaded.lanes)]
        outputs = [output for call in chunks(parts, loaded.width) for output in loaded(call)]
        return [
            jax.tree.map(lambda *own: np.concatenate(own)[: self._lanes], *of_batch)
            for of_batch in chunks(outputs, len(parts) // len(batches))
        ]


class _Loaded:
    """A job, compiled for batches shaped like `batch`, with its data on the devices."""

    def __init__(self, job: Job, batch: PyTree) -> None:
        self._x64, self.lanes = job.x64, _lanes(batch)
        with jax.enable_x64(job.x64), devices.own_settings():
            self._program, lapack = job.program.start(job.shared, batch).result()
            self.width = 1 if lapack else jax.local_device_count()
            placement = None
            if self.width > 1:
                mesh = Mesh(np.array(jax.local_devices()), ("lanes",))
                placement = NamedSharding(mesh, _SHARED)
            self._shared = jax.device_put(job.shared, placement)
            if self.width > 1:
                sharded = compiled(
                    _sharded, job.function, job.static, mesh, cost=np.inf, long_run=job.long_run
                )
                self._program = sharded.start(self._shared, self._joined([batch])).result().run
        self._turn = _LAPACK_TURN if lapack else nullcontext()
        alone = lapack or self.width > 1
        self.threads = 1 if alone else devices.thread_count(job.rows * self.lanes)

    def _joined(self, batches: Sequence[PyTree]) -> PyTree:
        # Devices left over repeat the last batch, and their answers are dropped.
        filled = [*batches, *[batches[-1]] * (self.width - len(batches))]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *filled)

    def __call__(self, batches: Sequence[PyTree]) -> list[PyTree]:
        """The output of each of up to `width` batches, as NumPy arrays."""
        # The settings are local to a thread.
        with jax.enable_x64(self._x64), devices.own_settings(), self._turn:
            output = self._program(self._shared, self._joined(batches))
            leaves, tree = jax.tree.flatten(output)
            parts = [np.asarray(x).reshape(self.width, self.lanes, *x.shape[1:]) for x in leaves]
        return [jax.tree.unflatten(tree, [part[i] for part in parts]) for i in range(len(batches))]
