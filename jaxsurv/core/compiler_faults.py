"""The releases of jaxlib that are known to compute wrongly.

From 0.10.2 to 0.11.2, a sum over a broadcast array can come out wrong on a CPU, at random, in
XLA's YNNPACK fusions (jax issues 39103 and 39257; XNNPACK 11243). The package's requirements
exclude those releases, but pip can be overruled.
"""

import os
import warnings

import jaxlib

FUSIONS = "xla_cpu_experimental_ynn_fusion_type"
"""The compiler setting that switches those fusions off when it is empty."""


def sums_wrongly() -> bool:
    """Whether the installed jaxlib has the fault."""
    release = jaxlib.__version__.split(".")[:3]
    return release == ["0", "10", "2"] or release[:2] == ["0", "11"]


def warn_of_faults() -> None:
    """Our own programs are compiled around the fault, but a user's `jit` is out of our hands."""
    if sums_wrongly() and f"--{FUSIONS}=" not in os.environ.get("XLA_FLAGS", "").split():
        warnings.warn(
            f"jaxlib {jaxlib.__version__} can compute sums wrongly on a CPU, at random. jaxsurv's "
            "analyses avoid the fault, but array functions under your own jit may not. Install "
            f"jax and jaxlib 0.10.1, or 0.12 or later; or set XLA_FLAGS=--{FUSIONS}=",
            stacklevel=2,
        )
