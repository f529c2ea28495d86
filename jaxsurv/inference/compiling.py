"""Compile whole programs once, with the compiler settings that suit them."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # The older code generator takes about half as long, and its code runs as fast.
    "xla_cpu_use_fusion_emitters": False,
    # The default of 32 parts costs more to set up than it gains on programs of this size.
    "xla_cpu_parallel_codegen_split_count": 4,
    # Make a scan over time one kernel, not several calls for each step.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=65536",
}


@cache
def _options() -> dict[str, Any]:
    """Those of the settings that this release of XLA knows. None changes what is computed."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda x: x).lower(0)
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except (RuntimeError, ValueError):
            continue
        known[name] = value
    return known


@lru_cache(maxsize=256)
def compiled(function: Callable[..., Any], *static: Any) -> Any:
    """`function` with its first arguments fixed at the hashable `static`, jitted.

    The result is for calling from Python, not from inside another transformation.
    """
    return jax.jit(partial(function, *static), compiler_options=_options() or None)
