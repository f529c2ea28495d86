"""The sentence that gives a model's reference levels.

A result's sentences stay with it when it is pooled, gathered with other subgroups or saved, so this is
also where its table finds those levels.
"""

import ast
import re
from collections.abc import Hashable, Mapping

from jaxsurv.errors import plain

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PAIR = rf"({_TEXT}|\w+) = ({_TEXT}|-?\d+(?:\.\d+)?)"
_SENTENCE = re.compile(rf" ?The reference (?:level is|levels are) ((?:{_PAIR}(?:, )?)+)\.")


def reference_sentence(levels: Mapping[str, Hashable]) -> str:
    """The sentence, after a space; empty if there are no `levels`."""

    def spelt(text: str, bare: str) -> str:
        return text if re.fullmatch(bare, text) else repr(text)

    names, values = r"\w+", r"-?\d+(\.\d+)?"
    pairs = [f"{spelt(x, names)} = {spelt(str(plain(y)), values)}" for x, y in levels.items()]
    verb = "levels are" if len(pairs) > 1 else "level is"
    return f" The reference {verb} {', '.join(pairs)}." * bool(pairs)


def _stated(text: str) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for sentence in _SENTENCE.finditer(text):
        for pair in re.findall(_PAIR, sentence[1]):
            name, level = (ast.literal_eval(x) if x[0] in "'\"" else x for x in pair)
            found.setdefault(name, set()).add(level)
    return found


def stated_references(text: str) -> dict[str, str]:
    """The levels that such sentences in `text` give, for the variables on which they all agree."""
    return {name: levels.pop() for name, levels in _stated(text).items() if len(levels) == 1}


def without_references(text: str) -> str:
    """`text` without those sentences, unless they differ, as those of subgroups may."""
    return text if any(len(x) > 1 for x in _stated(text).values()) else _SENTENCE.sub("", text)
