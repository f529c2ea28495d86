"""jaxsurv's array code broadcasts and promotes types as NumPy does, whatever JAX is set to."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


@contextmanager
def numpy_promotion() -> Iterator[None]:
    """Lift any strict rules that the user has chosen for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def promoting(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """Do so in a function that a user's code may call: a public one, or a rule of differentiation."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        with numpy_promotion():
            return function(*args, **kwargs)

    return run
