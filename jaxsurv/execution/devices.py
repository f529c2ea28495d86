"""What the machine offers: cores, memory and precision, and the batch sizes that follow."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import jax
import numpy as np

from jaxsurv.core.promotion import numpy_promotion

# Rows times replicates in a batch that stays in a CPU's cache.
_CPU_ELEMENTS = 90_000
_CPU_BATCH = 128
# Doubles in a vector register. Lanes that fill whole registers are computed fastest.
_VECTOR = 8
_ACCELERATOR_BATCH = 4096
# The working memory of a typical estimator, for one row in one replicate.
_BYTES_PER_ELEMENT = 512
# How many copies of its data a replicate may make.
_COPIES = 3
# What batches may take in all on a CPU, and on a device that does not state its memory.
_DEFAULT_BUDGET = 2**32


def memory_limit() -> int | None:
    """The bytes that JAX may use on the smallest local device, if the backend says."""
    return min((x.memory_stats() or {}).get("bytes_limit", 0) for x in jax.local_devices()) or None


def memory_budget() -> int:
    """The bytes that a batch may take: half of a device, which leaves room for the data."""
    limit = memory_limit()
    return limit // 2 if limit else _DEFAULT_BUDGET


def on_cpu() -> bool:
    """Whether the default backend is the host's own processor."""
    return jax.default_backend() == "cpu"


def default_batch_size(rows: int, count: int | None = None, shared_bytes: int = 0) -> int:
    """How many of `count` replicates of `rows` rows to run at once on each device.

    A CPU wants to stay in cache. An accelerator wants to be full, as far as its memory goes.
    Replicates that all read the same `shared_bytes` gain from company even beyond the cache.
    """
    if on_cpu():
        size = int(np.clip(_CPU_ELEMENTS // rows, 1, _CPU_BATCH))
        if shared_bytes and size < _VECTOR:
            lane = max(_BYTES_PER_ELEMENT * rows, _COPIES * shared_bytes)
            size = max(size, min(_DEFAULT_BUDGET // (2 * core_count() * lane), _VECTOR))
        return size if size < _VECTOR else _VECTOR * round(size / _VECTOR)
    share = _ACCELERATOR_BATCH if count is None else -(-count // jax.local_device_count())
    fitting = memory_budget() // (_BYTES_PER_ELEMENT * rows)
    most = int(np.clip(fitting, 1, _ACCELERATOR_BATCH))
    # Batches of equal size, so that the last is not mostly padding.
    return most if count is None else math.ceil(share / math.ceil(share / most))


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(rows_per_batch: int) -> int:
    """Threads that feed one device: on a CPU, one for each core that memory allows."""
    fitting = _DEFAULT_BUDGET // (_BYTES_PER_ELEMENT * rows_per_batch)
    return int(np.clip(fitting, 1, core_count())) if on_cpu() else 1


@cache
def has_float64() -> bool:
    """Whether the default backend has double precision of its own. A TPU only imitates it."""
    return jax.default_backend().lower() in ("cpu", "gpu", "cuda", "rocm")


def host() -> "jax.Device | None":
    """The CPU device, which always has float64; None if JAX was started without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


class ForkError(RuntimeError):
    """This process was forked from one in which JAX was running."""


def _note_fork() -> None:
    global _forked
    # JAX has no public way to ask this without starting a backend.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = bool(getattr(bridge, "_backends", False))


_forked = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, so any work would wait for them for ever."""
    if _forked:
        raise ForkError(
            "This process was forked after JAX had started, and would hang. Start worker processes with "
            "multiprocessing.get_context('spawn'), or use threads."
        )


@contextmanager
def own_settings() -> Iterator[None]:
    """Set aside the user's guards, and any mesh, since jaxsurv spreads batches over the devices itself."""
    check_not_forked()
    meshless = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    with meshless, jax.transfer_guard("allow"), numpy_promotion():
        yield
