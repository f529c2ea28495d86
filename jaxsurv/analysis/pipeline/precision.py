"""Which floating-point type an analysis runs in, and what single precision has cost it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import jax
import numpy as np

from jaxsurv.core.protocols import PyTree
from jaxsurv.errors import JaxsurvError, choice, warn
from jaxsurv.execution import devices

# Rounding may move an estimate by this share of its standard error without a warning.
TOLERANCE = 0.01
# An estimate with no standard error is judged as if that were this share of its size.
_ASSUMED_ERROR = 1e-3


def refuse_fork() -> None:
    """Refuse to work in a forked process, before anything can wait for a thread that is not there."""
    try:
        devices.check_not_forked()
    except devices.ForkError as error:
        raise JaxsurvError(str(error)) from None


def available_precision(asked: object) -> str:
    """The precision to use for the one `asked` for, which by default is float64."""
    precision = choice("precision", "float64" if asked is None else asked, ("float64", "float32"))
    if precision == "float64" and not devices.has_float64():
        warn(
            f"The {jax.default_backend()} backend has no float64, so this runs in float32. Give "
            "`precision='float32'` to confirm that, or set JAX_PLATFORMS=cpu."
        )
        return "float32"
    return precision


@contextmanager
def working_precision(precision: str) -> Iterator[None]:
    """Have JAX compute in `precision`, on the host if need be. The user's settings are left alone."""
    refuse_fork()
    with ExitStack() as stack:
        if precision == "float64" and not devices.has_float64():
            stack.enter_context(jax.default_device(devices.host()))
        stack.enter_context(devices.own_settings())
        stack.enter_context(jax.enable_x64(precision == "float64"))
        yield


def float64_anywhere() -> bool:
    """Whether the default device or the host can compute in float64."""
    return devices.has_float64() or devices.host() is not None


def in_float64(precision: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """What to check a float32 result against: `function(*arguments)` in float64. Otherwise None."""
    if precision == "float64":
        return None
    if not float64_anywhere():
        warn("The rounding of float32 was not checked. Add cpu to JAX_PLATFORMS to allow that.")
        return None
    with working_precision("float64"):
        return jax.device_get(function(*arguments))


def check_rounding(
    single: np.ndarray, double: np.ndarray | None, std_error: np.ndarray
) -> dict[str, object]:
    """Compare estimates in the two precisions, warn if they differ, and give the diagnostic."""
    if double is None:
        return {}
    single, double, std_error = (np.ravel(x).astype(float) for x in (single, double, std_error))
    # An estimate that cannot vary, such as survival before the first death, is held to its digits.
    size = np.abs(double)
    known = std_error > 1e-12 * size
    assumed = _ASSUMED_ERROR * np.maximum(size, np.median(size)) + np.finfo("float32").tiny
    unit = np.where(known, std_error, assumed)
    share = np.nan_to_num(np.abs(single - double) / unit, nan=np.inf)
    worst = int(np.argmax(share))
    if share[worst] > TOLERANCE:
        moved = (
            f"{share[worst]:.1%} of its standard error"
            if known[worst]
            else f"{abs(single[worst] - double[worst]):.2g}"
        )
        warn(
            f"In float32, rounding moved an estimate by {moved} (from {double[worst]:.7g} to "
            f"{single[worst]:.7g}). Use `precision='float64'`, on a CPU if need be."
        )
    return {"rounding": {"largest_share_of_std_error": float(share[worst])}}
