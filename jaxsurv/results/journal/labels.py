"""The words that stand for variables, their levels and a model's terms."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

from jaxsurv.errors import InputError, listing, warn
from jaxsurv.results.plots.style import Label
from jaxsurv.results.tables import cell, readable

GivenLabels: TypeAlias = Mapping[Hashable, Label]

_FACTOR = re.compile(
    r"(?:C\(`?(?P<inner>[^`,]+?)`?(?:,.*)?\)|`?(?P<bare>[^`]+?)`?)\[(?:T\.)(?P<level>.*)\]"
)


def _spelt(value: object) -> str:
    """A level as text, alike for 1, 1.0 and "1.0"."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", value) if isinstance(value, str) else cell(value)


def _flattened(given: object) -> dict[str, str]:
    """Labels by "variable" and by "variable:level"."""
    if not isinstance(given, Mapping):
        raise InputError("`labels` must be a mapping, such as {'age': 'Age, years'}.")
    found = {}
    for name, value in given.items():
        for each in value if isinstance(value, tuple | list) else [value]:
            if isinstance(each, str):
                found[_spelt(name)] = each
            elif isinstance(each, Mapping) and all(isinstance(x, str) for x in each.values()):
                found |= {f"{name}:{_spelt(level)}": text for level, text in each.items()}
            else:
                raise InputError(
                    f"The label of {name!r} in `labels` must be text, a mapping from its levels to "
                    f"text, or a pair of those, not {value!r}."
                )
    return found


def factor_of(term: str) -> tuple[str, str] | None:
    """The variable and the level of a term such as C(grade)[T.2]; None for any other term."""
    found = _FACTOR.fullmatch(term) if len(_factors(term)) == 1 else None
    return (found["inner"] or found["bare"], _spelt(found["level"])) if found else None


def _factors(term: str, sign: str = ":") -> list[str]:
    """`term` split at each `sign` that is outside brackets and backticks."""
    found, depth, quoted = [""], 0, False
    for each in term:
        quoted ^= each == "`"
        depth += 0 if quoted else (each in "([{") - (each in ")]}")
        if each == sign and not depth and not quoted:
            found.append("")
        else:
            found[-1] += each
    return [each.strip() for each in found]


class Labels:
    """The user's labels, and behind them those of the data file."""

    def __init__(self, given: GivenLabels | None = None) -> None:
        self._given = _flattened({} if given is None else given)
        self._recorded: Mapping[str, str] = {}
        self._used: set[str] = set()

    def over(self, recorded: Mapping[str, str]) -> "Labels":
        """The same, for a result whose file had the labels `recorded`."""
        found = Labels()
        found._given, found._used, found._recorded = self._given, self._used, recorded
        return found

    def note_unused(self) -> None:
        """One mapping may serve many tables, but if none of it was used it is probably mistaken."""
        if self._given and not self._used:
            warn(
                f"`labels` has no effect, because nothing in the output is called {listing(self._given)}."
            )

    def given(self, key: object) -> str | None:
        """The user's own label."""
        if (key := _spelt(key)) in self._given:
            self._used.add(key)
        return self._given.get(key)

    def _find(self, key: object) -> str | None:
        own = self.given(key)
        return self._recorded.get(_spelt(key)) if own is None else own

    def variable(self, name: object) -> str:
        """A column's label, or else its name."""
        return self._find(name) or str(name)

    def variables(self, names: Sequence[object]) -> str:
        """The same for several."""
        return ", ".join(map(self.variable, names))

    def level(self, names: Sequence[object], value: object) -> str:
        """A level of one column, or a combination such as "1, female" of several."""
        parts = str(value).split(", ") if len(names) > 1 else [value]
        if len(parts) != len(names):
            return cell(value)
        own = zip(names, parts, strict=True)
        return ", ".join(self._find(f"{x}:{_spelt(y)}") or _spelt(y) for x, y in own)

    def names_both(self, name: str) -> bool:
        """Whether 0 and 1 are the levels of a variable that have labels."""
        known = {x for x in (*self._given, *self._recorded) if x.startswith(f"{name}:")}
        return known == {f"{name}:0", f"{name}:1"}

    def named_level(self, names: Sequence[object], value: object) -> str:
        """The same where no heading names the variable: "Grade = 2", but just "Female"."""
        text = self.level(names, value)
        code = re.fullmatch(r"[-\d., ]+|true|false|yes|no|[a-z]", text, re.IGNORECASE)
        return f"{self.variables(names)} = {text}" if code and names else text

    def term(self, term: str) -> str:
        """A term of a model, such as "Age × Grade = 2"."""
        return self._find(term) or " × ".join(map(self._factor, _factors(term)))

    def _factor(self, factor: str) -> str:
        if parts := factor_of(factor):
            name, level = self.variable(parts[0]), self.level(parts[:1], parts[1])
            return name if level == "True" else f"{name} = {level}"
        if spline := re.fullmatch(
            r"(?:rcs|bs|cr|cs|cc)\(`?([^`,(]+?)`?(?:,.*)?\)(?:\[(\d+)\])?", factor
        ):
            return (
                f"{self.variable(spline[1])}, spline term {spline[2]}"
                if spline[2]
                else (f"{self.variable(spline[1])} (spline)")
            )
        name = readable(factor).strip("`")
        if (inner := re.fullmatch(r"(\w+)\(([\w. ]+)\)", name)) and name != "log(time)":
            return f"{inner[1]}({self.variable(inner[2])})"
        return self._find(name) or name

    def formula(self, text: str) -> str:
        """A formula's terms as a list in words."""
        *others, last = [" × ".join(map(self.term, _factors(x, "*"))) for x in _factors(text, "+")]
        joint = "; " if any("," in x for x in (*others, last)) else ", "
        return f"{joint.join(others)}{';' * (joint == '; ')} and {last}" if others else last
