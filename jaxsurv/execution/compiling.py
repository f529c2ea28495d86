"""Compile whole programs once, with the compiler settings that suit them.

All of the settings are for CPUs, and none changes what a correct compiler computes.
"""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache, partial
from typing import cast

import jax
from jax.stages import Wrapped

from jaxsurv.core import compiler_faults
from jaxsurv.core.arrays import PyTree
from jaxsurv.execution.retracing import CompilerOptions, Retraced, is_marked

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


@cache
def _known(options: CompilerOptions) -> CompilerOptions:
    """Those of the settings that this release of XLA has."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except (RuntimeError, ValueError):
        return tuple(each for each in options if len(options) > 1 and _known((each,)))
    return options


def compiled(
    function: Callable[..., PyTree],
    *static: Hashable,
    long_run: bool = False,
    one_core: bool = False,
) -> Wrapped:
    """`function` with its first arguments fixed at the hashable `static`, jitted.

    The result is for calling from Python, not from inside another transformation. It is
    compiled quickly, unless it is for a `long_run` that repays the compiler's best effort.
    With `one_core`, the caller keeps the other cores busy. If `static` holds a function that
    `retracing.guarded` has marked, every call traces it anew.
    """
    if not is_marked(static):
        return _jitted(function, static, long_run, one_core)
    return cast(Wrapped, Retraced(partial(function, *static), _options(long_run, one_core)))


@lru_cache(maxsize=256)
def _jitted(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], long_run: bool, one_core: bool
) -> Wrapped:
    options = dict(_options(long_run, one_core))
    return jax.jit(partial(function, *static), compiler_options=options or None)


def _options(long_run: bool, one_core: bool) -> CompilerOptions:
    wanted = _ALWAYS + (() if long_run else _QUICKLY) + (_ON_ONE_CORE if one_core else ())
    options = _known(wanted) if jax.default_backend() == "cpu" else ()
    if compiler_faults.sums_wrongly():
        # On an accelerator too, since the check of float32 may run on the host.
        options += ((compiler_faults.FUSIONS, ""),)
    return options
