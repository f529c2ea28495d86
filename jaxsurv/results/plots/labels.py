"""The user's text in place of group levels, terms and legend entries."""

import re
from collections.abc import Hashable, Mapping, Sequence

from jaxsurv.errors import InputError, counted, listing, plain
from jaxsurv.results.plots.style import Label
from jaxsurv.results.tables import readable

# What joins the parts of a label, as in "stage = 2: arm = 1"; and what surrounds one in a sentence.
_JOINTS = re.compile(r"(, |: )")
_AROUND = re.compile(r"([Dd]ifference from |,?\n|, |: | in | less | against | versus | vs\.? | \()")


def _key(key: Hashable) -> str:
    return ", ".join(map(_key, key)) if isinstance(key, tuple) else str(plain(key))


class Labels:
    """The option `labels` for one drawing. It remembers what it matched, so that no key goes unused.

    A key matches a whole label, a part of one, or either side of a part such as "arm = 1".
    """

    def __init__(self, given: Mapping[Hashable, Label] | Sequence[str]) -> None:
        self._list = None if isinstance(given, Mapping) else list(given)
        self._texts: dict[str, str] = {}
        # A mapping in the tables' form serves a whole paper, so a plot need not show all of it.
        self._shared = False
        for key, value in given.items() if isinstance(given, Mapping) else ():
            self._shared |= not isinstance(value, str)
            for each in value if isinstance(value, tuple | list) else [value]:
                if isinstance(each, str):
                    self._texts[_key(key)] = each
                else:
                    self._texts |= {f"{_key(key)} = {_key(x)}": text for x, text in each.items()}
        self._used: set[str] = set()
        self._variables: dict[str, str] = {}
        self._seen: dict[str, None] = {}

    def of_series(self, labels: Sequence[str], sections: Sequence[str] = ()) -> list[str]:
        """The text for the curves or the rows of a plot, which are what a list of labels names."""
        if self._list is None:
            sections = sections or [""] * len(labels)
            return [
                self._take(f"{section} = {label}", "") or self.of(label)
                for label, section in zip(labels, sections, strict=True)
            ]
        given, self._list = self._list, None
        if len(given) != len(labels):
            raise InputError(
                f"`labels` has {counted(len(given), 'text')}, but this plot needs {len(labels)}"
                f"{f', for {listing(labels)}' * bool(labels)}."
            )
        return given

    def of(self, label: str) -> str:
        """The text for any one label."""
        shown = readable(label)
        self._seen[shown] = None
        for whole in (label, shown):
            if whole in self._texts:
                return self._take(whole, whole)
        level = shown.partition(" = ")[2]
        if level in self._texts and _JOINTS.search(level):
            return self._part(shown)
        renamed = "".join(map(self._part, _JOINTS.split(shown)))
        return label if renamed == shown else renamed

    def of_whole(self, text: str) -> str:
        """The text for a phrase that is not made of levels, and so matches as a whole or not at all."""
        self._seen[text] = None
        return self._take(text, text)

    def within(self, sentence: str, levels: bool = True) -> str:
        """A title or an axis label with the groups in it renamed; by bare `levels` too, or not."""
        return "".join(
            self._part(x) if " = " in x and (levels or x in self._texts) else x
            for x in _AROUND.split(sentence)
        )

    def of_legend(self, entries: Sequence[str]) -> list[str]:
        """The text for a drawn legend, from whatever the plot itself did not use."""
        if (not self._seen and self._texts) or self._list is not None:
            return self.of_series(entries)
        self._seen |= {x: None for x in entries if x not in self._texts.values()}
        return [x if x in self._used else self._take(x, x) for x in entries]

    def check_used(self) -> None:
        """Refuse keys that matched nothing."""
        if self._shared and self._used:
            return
        unused = [key for key in self._texts if key not in self._used]
        if not self._seen and (unused or self._list is not None):
            raise InputError(
                "`labels` does not apply to this plot, which names no groups or terms."
            )
        if unused:
            raise InputError(
                f"`labels` names {listing(unused)}, which this plot does not show. "
                f"It shows {listing(self._seen, 20)}."
            )

    def _take(self, key: str, otherwise: str) -> str:
        if key in self._texts:
            self._used.add(key)
        return self._texts.get(key, otherwise)

    def _part(self, part: str) -> str:
        name, equals, level = part.partition(" = ")
        if part in self._texts or not equals:
            return self._take(part, part)
        if level not in self._texts:
            return f"{self._take(name, name)} = {level}"
        if (other := self._variables.setdefault(level, name)) != name:
            raise InputError(
                f"The key {level} of `labels` is a level of both {other} and {name}. "
                f"Write it in full, as '{other} = {level}' or {part!r}."
            )
        return self._take(level, level)
