"""The scale and the null value of estimates that a user defines."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias, TypeVar

import numpy as np

from jaxsurv.analysis.pipeline.summary import Rows
from jaxsurv.errors import InputError, choice
from jaxsurv.results.scales import SCALES

_Value = TypeVar("_Value")
ScaleNames: TypeAlias = str | Mapping[str, str]
Nulls: TypeAlias = float | Mapping[str, float | None]


def _each(
    argument: str, given: _Value | Mapping[str, _Value], names: Sequence[str], default: _Value
) -> list[_Value]:
    """A key is a whole name, or the stem of names such as risk[0]."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    stems = [name.partition("[")[0] for name in names]
    for key in given:
        choice(argument, key, dict.fromkeys([*stems, *names]))
    return [given.get(x, given.get(stem, default)) for x, stem in zip(names, stems, strict=True)]


def own_rows(
    names: Sequence[str], value: np.ndarray, scale: ScaleNames, null: Nulls | None
) -> list[Rows]:
    """A row for each estimate. By default a probability is not tested, and a ratio is tested against 1."""
    scales = [SCALES[choice("scale", x, SCALES)] for x in _each("scale", scale, names, "identity")]
    nulls: list[float | None] = _each("null", {} if null is None else null, names, np.nan)
    found: list[Rows] = []
    for place, (name, own, tested) in enumerate(zip(names, scales, nulls, strict=True)):
        if tested is not None and (not isinstance(tested, Real) or np.isinf(tested)):
            raise InputError(f"`null` must hold numbers, or None for no test; not {tested!r}.")
        if tested is not None and np.isnan(tested):
            tested = {"identity": 0.0, "log": 1.0}.get(own.name)
        most = {"identity": None, "log": np.inf}.get(own.name, 1)
        if most is not None and not (
            0 <= value[place] <= most and (tested is None or 0 < tested < most)
        ):
            raise InputError(
                f"{name!r} is {value[place]:.4g} and its null value is {tested}, but `scale={own.name!r}` "
                f"is for values between 0 and {most:g}."
            )
        rows = Rows(
            {"term": name},
            np.array([place]),
            scale=own,
            tested=tested is not None,
            hypothesis=tested,
        )
        found.append(rows)
    return found
