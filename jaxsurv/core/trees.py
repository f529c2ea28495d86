"""Pytrees that hold more than arrays, as Equinox's modules hold their activation functions."""

from collections.abc import Callable

import jax

from jaxsurv.core.arrays import PyTree


def parted(
    tree: PyTree, moving: Callable[[object], bool]
) -> tuple[list[PyTree], Callable[[list[PyTree]], PyTree]]:
    """The leaves that are `moving`, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    marks = [moving(leaf) for leaf in leaves]
    fixed = [None if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]

    def joined(new: list[PyTree]) -> PyTree:
        rest = iter(new)
        filled = [next(rest) if mark else leaf for leaf, mark in zip(fixed, marks, strict=True)]
        return jax.tree.unflatten(structure, filled)

    return [leaf for leaf, mark in zip(leaves, marks, strict=True) if mark], joined


def _is_code(leaf: object) -> bool:
    return callable(leaf) or isinstance(leaf, str)


def has_code(tree: PyTree) -> bool:
    """Whether some leaf is a function or a name."""
    return any(map(_is_code, jax.tree.leaves(tree)))


def without_code(tree: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The tree with None for such leaves, and a function that gives them back to a tree like that."""
    _, joined = parted(tree, lambda leaf: not _is_code(leaf))
    numbers = jax.tree.map(lambda leaf: None if _is_code(leaf) else leaf, tree)
    return numbers, lambda new: joined(jax.tree.leaves(new))
