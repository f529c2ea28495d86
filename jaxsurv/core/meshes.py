"""Let estimators run where JAX types each array by how it is spread over devices.

Under `make_mesh` and `set_mesh`, a sort, a scatter or a loop must be told how its result is sharded.
An estimator leaves that to the compiler instead.
"""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh, use_abstract_mesh

from jaxsurv.core.arrays import floating, namespace
from jaxsurv.core.trees import parted

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array)


def on_any_mesh(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """Run `function` with the explicit axes of any mesh made automatic. Every device gets its output."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if _is_array(leaf)]
        mesh = get_abstract_mesh()
        if mesh.empty:
            meshes = (jax.typeof(each).sharding.mesh for each in arrays)
            mesh = next((each for each in meshes if each.explicit_axes), mesh)
        if not mesh.explicit_axes or not arrays:
            return function(*args, **kwargs)
        arrays, inputs = parted((args, kwargs), _is_array)
        outputs = []

        def on_arrays(arrays: list[jax.Array]) -> list[jax.Array]:
            positional, named = inputs(arrays)
            found, joined = parted(function(*positional, **named), _is_array)
            outputs.append(joined)
            return found

        with use_abstract_mesh(mesh):
            found = jax.jit(auto_axes(on_arrays, out_sharding=PartitionSpec()))(arrays)
        return outputs[-1](found)  # type: ignore[no-any-return]

    return run


def traceable(estimator: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """`on_any_mesh` for an estimator, whose data may be NumPy's arrays while its weights are traced.

    Its `weight` sets the type of the arithmetic, so whole numbers, such as counts, become floats.
    """
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        if namespace(args) is not np:
            args = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, args)
        given = signature.bind(*args, **kwargs)
        if isinstance(weight := given.arguments.get("weight"), np.ndarray | jax.Array):
            given.arguments["weight"] = floating(weight)
        return estimator(*given.args, **given.kwargs)

    return on_any_mesh(run)
