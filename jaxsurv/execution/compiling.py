"""Compile whole programs once, with an effort that suits their size, and keep them.

All of the settings are for CPUs, and none changes what a correct compiler computes.
"""

import gc
import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxsurv.core import compiler_faults
from jaxsurv.core.arrays import PyTree
from jaxsurv.execution import code_space, devices, store
from jaxsurv.execution.fingerprints import fingerprint, tree_fingerprint
from jaxsurv.execution.retracing import CompilerOptions, Retraced, is_marked
from jaxsurv.execution.store import Executable
from jaxsurv.execution.waiting import doing

# Reusing buffers keeps a batch in cache, and lowers the peak on large data.
_ALWAYS = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
_QUICKLY = (
    # The older code generator takes about half as long, and its code is at most a quarter slower.
    ("xla_cpu_use_fusion_emitters", False),
    # The default of 32 parts costs more to set up than it gains on programs of this size.
    ("xla_cpu_parallel_codegen_split_count", 4),
)
_ON_ONE_CORE = (
    # When every core has a batch of its own, splitting an operation only makes threads wait.
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_prefer_vector_width", 512),
)
_LEAST_EFFORT = (("xla_backend_optimization_level", 0),)
# Up to this many numbers in its arguments, times its cost, a program runs for about a millisecond.
_LIGHT_WORK = 2**18
# A user's function may close over much, so only so many of its shapes are kept.
_KEPT_SHAPES = 64
SAVER = "jaxsurv-saver"


@cache
def _known(options: CompilerOptions) -> CompilerOptions:
    """Those of the settings that this release of XLA has."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except (RuntimeError, ValueError):
        return tuple(each for each in options if len(options) > 1 and _known((each,)))
    return options


def usable(wanted: CompilerOptions) -> CompilerOptions:
    """Those of the settings that apply here, and any that avoid a fault of this compiler."""
    options = _known(wanted) if devices.on_cpu() else ()
    if compiler_faults.sums_wrongly():
        # On an accelerator too, since the check of float32 may run on the host.
        options += ((compiler_faults.FUSIONS, ""),)
    return options


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(devices.core_count(), "jaxsurv-compiler")


class Started(NamedTuple):
    """A program on its way: the shapes of its output, and its code to come."""

    out_info: PyTree
    code: Future[Executable]

    def result(self) -> Executable:
        """Wait for the code."""
        if self.code.done():
            return self.code.result()
        with doing("compiling"):
            return self.code.result()


def _finished(executable: Executable) -> Started:
    code: Future[Executable] = Future()
    code.set_result(executable)
    return Started(executable.run.out_info, code)


def _note_event(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.from_cache = True


_this_thread = threading.local()
jax.monitoring.register_event_listener(_note_event)


class _Stored:
    """A program from the store. If it fails when first run, it is dropped and compiled again."""

    def __init__(self, run: Compiled, path: Path, again: Callable[..., Started]) -> None:
        self._run, self._path, self._again, self._proven = run, path, again, False

    def __getattr__(self, name: str) -> object:
        return getattr(self._run, name)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._proven:
            return self._run(*arguments)
        try:
            output = jax.block_until_ready(self._run(*arguments))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise
            with suppress(OSError):
                self._path.unlink()
            self._run = self._again(arguments).result().run
            output = self._run(*arguments)
        self._proven = True
        return output


def _compile(lowered: Lowered, x64: bool, path: Path | None) -> Executable:
    _this_thread.from_cache = False
    with jax.enable_x64(x64):  # the setting is local to a thread
        executable = Executable(lowered.compile(), "@lapack_" in lowered.as_text())
    # What JAX took from its own disk cache can be saved and loaded, but then does not run.
    if path is not None and not _this_thread.from_cache:
        threading.Thread(target=store.save, args=(path, executable), name=SAVER).start()
    return executable


@dataclass(frozen=True, eq=False)
class Program:
    """A function with its first arguments fixed, compiled for each shape of the rest. See `compiled`."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    cost: float
    long_run: bool
    one_core: bool
    _started: dict[Hashable, Started] = field(default_factory=dict)

    def _wanted(self, arguments: tuple[PyTree, ...]) -> CompilerOptions:
        work = self.cost * sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(arguments))
        effort = () if self.long_run else _QUICKLY + _LEAST_EFFORT * bool(work <= _LIGHT_WORK)
        return _ALWAYS + effort + _ON_ONE_CORE * self.one_core

    def start(self, *arguments: PyTree) -> Started:
        """Load the code for arrays like `arguments`, or trace it and compile it in the background."""
        with devices.own_settings():
            return self._start(*arguments)

    def _start(self, *arguments: PyTree) -> Started:
        if is_marked(self.static):
            options = usable(self._wanted(arguments))
            with doing("compiling"):
                traced = Retraced(partial(self.function, *self.static), options).lower(*arguments)
                return _finished(Executable(traced.compile(), "@lapack_" in traced.as_text()))
        leaves, tree = jax.tree.flatten(arguments)
        kinds = tuple(map(_kind, leaves))
        key = (tree, kinds, *(getattr(jax.config, name) for name in _TRACING_SETTINGS))
        started = self._started.get(key)
        if started is None or (started.code.done() and started.code.exception()):
            with doing("compiling"):
                started = self._started[key] = self._obtain(
                    arguments, tree_fingerprint(tree), kinds
                )
            for old in list(self._started)[:-_KEPT_SHAPES]:
                self._started.pop(old, None)
        return started

    def _obtain(
        self, arguments: tuple[PyTree, ...], tree: str | None, kinds: tuple["_Kind", ...]
    ) -> Started:
        if code_space.is_short():
            forget()
        name, path = fingerprint((self.function, self.static)), None
        placed = jax.config.jax_default_device or any(x.placement for x in kinds)  # type: ignore[attr-defined]
        if name and tree and not placed:
            path = store.entry(str((name, tree, kinds, self._wanted(arguments))))
        if path and (found := store.load(path)):
            run = _Stored(found.run, path, partial(self._compiling, path))
            return _finished(found._replace(run=cast(Compiled, run)))
        return self._compiling(path, arguments)

    def _compiling(self, path: Path | None, arguments: tuple[PyTree, ...]) -> Started:
        options = dict(usable(self._wanted(arguments))) or None
        jitted = jax.jit(partial(self.function, *self.static), compiler_options=options)
        with devices.own_settings():
            lowered, x64 = jitted.lower(*arguments), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return Started(lowered.out_info, _compilers().submit(_compile, lowered, x64, path))

    def __call__(self, *arguments: PyTree) -> PyTree:
        if jax.config.jax_disable_jit or jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            return jax.jit(partial(self.function, *self.static))(*arguments)
        with devices.own_settings():
            return self._start(*arguments).result().run(*arguments)


# Those of JAX's settings that a user may change between two calls, and that change a program.
_TRACING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class _Kind(NamedTuple):
    """What a program knows of an argument. `placement` is None for one that may go anywhere."""

    shape: tuple[int, ...]
    dtype: str
    weak: bool
    placement: Hashable


def _kind(leaf: PyTree) -> _Kind:
    if isinstance(leaf, np.ndarray | np.generic):
        return _Kind(
            leaf.shape, _dtype_name(jax.dtypes.canonicalize_dtype(leaf.dtype)), False, None
        )
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    placement = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return _Kind(kind.shape, _dtype_name(kind.dtype), kind.weak_type, placement)


_dtype_name = cache(str)


def compiled(
    function: Callable[..., PyTree],
    *static: Hashable,
    cost: float = 1,
    long_run: bool = False,
    one_core: bool = False,
) -> Program:
    """`function` with its first arguments fixed at the hashable `static`, to be called from Python.

    jaxsurv's own programs are kept between processes. One whose `static` holds a function that
    `retracing.guarded` has marked is traced anew on every call.

    Args:
        cost: its work for each number in its arguments. Light work is compiled with the least effort.
        long_run: it repays the compiler's best effort.
        one_core: the caller keeps the other cores busy.
    """
    make = Program if is_marked(static) else _kept_program
    return make(function, static, cost, long_run, one_core)


_kept_program = lru_cache(maxsize=256)(Program)


def forget() -> None:
    """Free the compiled code in memory. What is needed again is loaded or compiled again."""
    _kept_program.cache_clear()
    jax.clear_caches()
    gc.collect()
