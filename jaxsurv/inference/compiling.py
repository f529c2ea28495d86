"""Compile whole programs once, with the compiler settings that suit them."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # The older code generator takes about half as long, and its code is at most a quarter slower.
    "xla_cpu_use_fusion_emitters": False,
    # The default of 32 parts costs more to set up than it gains on programs of this size.
    "xla_cpu_parallel_codegen_split_count": 4,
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
def compiled(function: Callable[..., Any], *static: Any, long_run: bool = False) -> Any:
    """`function` with its first arguments fixed at the hashable `static`, jitted.

    The result is for calling from Python, not from inside another transformation. It is
    compiled quickly, unless it is for a `long_run` that repays the compiler's best effort.
    """
    return jax.jit(
        partial(function, *static), compiler_options=None if long_run else _options() or None
    )
