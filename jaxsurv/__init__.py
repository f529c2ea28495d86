"""How much life does a treatment or exposure give or take? Survival analysis on JAX.

The functions here take a DataFrame and return a `Result`. For arrays, `jit`, `vmap` and `grad`,
see `jaxsurv.core`, `jaxsurv.estimators` and `jaxsurv.inference`.
"""

from typing import TYPE_CHECKING, Any

from jaxsurv.errors import FitError, InputError, JaxsurvError, JaxsurvWarning
from jaxsurv.exports import homes as _homes
from jaxsurv.exports import imported as _imported
from jaxsurv.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurv.api import *  # noqa: F403

_SUBPACKAGES = ("core", "estimators", "inference", "simulation")

__all__ = ["FitError", "InputError", "JaxsurvError", "JaxsurvWarning"]
__all__ += list(_homes())


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return _imported(f"jaxsurv.{name}")
    if name in _homes():
        return getattr(_imported(_homes()[name]), name)
    raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
