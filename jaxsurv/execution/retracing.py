"""Reuse compiled code for a function that may have changed since its last call.

`jax.jit` knows a function by its identity, and so misses a change to an attribute, a closure or a
global. Here the function is traced on every call, and known by the program that it lowers to.
"""

import dataclasses
import hashlib
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped

from jaxsurv.core.arrays import PyTree, namespace
from jaxsurv.execution.fingerprints import fingerprint, parts

CompilerOptions = tuple[tuple[str, str | int | bool], ...]

_KEPT_PROGRAMS = 64

_programs: dict[Hashable, Compiled] = {}
_turn = threading.Lock()


@dataclass(frozen=True, eq=False)
class Changeable:
    """Marks a function under which compiled code must not be cached."""

    function: Callable[..., PyTree]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def guarded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, marked as `Changeable` unless it is known to be constant."""
    return function if is_constant(function) else Changeable(function)


def is_marked(value: object) -> bool:
    """Whether `value` is `Changeable`, or a tuple or one of our dataclasses that holds such."""
    if isinstance(value, Changeable):
        return True
    holder = isinstance(value, tuple) or dataclasses.is_dataclass(value)
    return holder and any(map(is_marked, parts(value) or ()))


def is_constant(value: object) -> bool:
    """Whether `value` is plain immutable data or jaxsurv's own frozen code, through and through."""
    return fingerprint(value) is not None


@dataclass(frozen=True)
class Lowering:
    """A lowered function, which is compiled only if no equal one has been."""

    lowered: Lowered
    context: Hashable

    def as_text(self) -> str:
        """Its StableHLO."""
        return self.lowered.as_text()

    def _hides_constants(self) -> bool:
        """Whether JAX passes arrays that the function closes over as further arguments."""
        module = self.lowered.compiler_ir()
        main = next(x for x in module.body if x.sym_name.value == "main")  # type: ignore[union-attr]
        return len(main.arguments) != len(jax.tree.leaves(self.lowered.args_info))

    def compile(self) -> Compiled:
        """The executable."""
        text = self.as_text()
        # The text does not show the Python behind a callback, or constants passed as arguments.
        if "callback" in text or self._hides_constants():
            return self.lowered.compile()
        outputs = jax.tree.structure(self.lowered.out_info)
        key = (hashlib.sha256(text.encode()).digest(), self.lowered.in_tree, outputs, self.context)
        with _turn:
            program = _programs.pop(key) if key in _programs else self.lowered.compile()
            _programs[key] = program
            for old in list(_programs)[:-_KEPT_PROGRAMS]:
                del _programs[old]
        return program


@dataclass(frozen=True, eq=False)
class Retraced:
    """`jax.jit(function)`, but of the function as it is at each call."""

    function: Callable[..., PyTree]
    options: CompilerOptions = ()

    def _fresh(self) -> Wrapped:
        # With unused arguments dropped, programs that read different ones could look the same.
        options = dict(self.options) or None
        return jax.jit(partial(self.function), keep_unused=True, compiler_options=options)

    def _lowered(self, jitted: Wrapped, arguments: tuple[PyTree, ...]) -> Lowering:
        leaves = jax.tree.leaves(arguments)
        kinds = tuple((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        return Lowering(jitted.lower(*arguments), (self.options, kinds, device))

    def lower(self, *arguments: PyTree) -> Lowering:
        """Trace the function for arrays like `arguments`."""
        return self._lowered(self._fresh(), arguments)

    def __call__(self, *arguments: PyTree) -> PyTree:
        jitted = self._fresh()
        # Under a transformation, traced values come as arguments or by closure.
        if (
            jax.config.jax_disable_jit  # type: ignore[attr-defined]
            or namespace(arguments) is not np
            or (not self.options and namespace(jax.make_jaxpr(jitted)(*arguments).consts) is not np)
        ):
            return jitted(*arguments)
        return self._lowered(jitted, arguments).compile()(*arguments)
