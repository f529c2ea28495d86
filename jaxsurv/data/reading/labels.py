"""The variable and value labels that a data file gave the columns of an analysis."""

import re
from collections.abc import Mapping

import pandas as pd

from jaxsurv.data.columns import OTHER_NAMES

# The key in `attrs` of a table read from a file: the label of each column that has one.
VARIABLE_LABELS = "jaxsurv_variable_labels"


def recorded_labels(data: object, arguments: Mapping[str, object]) -> dict[str, dict[str, str]]:
    """The entry "labels" of a call's record: by "variable" and "variable:code". Empty if there are none."""
    if not isinstance(data, pd.DataFrame) or not data.attrs.keys() & {VARIABLE_LABELS, OTHER_NAMES}:
        return {}
    # An analysis may spell a file's column in another case.
    spelt = {str(name).casefold(): name for name in data.columns}
    found = {
        (name if name in data else spelt.get(name.casefold(), name), ""): label
        for name, label in data.attrs.get(VARIABLE_LABELS, {}).items()
    }
    for name, pairs in data.attrs.get(OTHER_NAMES, {}).items():
        found |= {
            (name, f":{own}"): x
            for own, x in pairs
            if isinstance(x, str) and not isinstance(own, str)
        }
    words = repr([x for x in arguments.values() if isinstance(x, str | list | tuple | dict)])
    named = {x for x, _ in found if re.search(rf"(?<!\w){re.escape(str(x))}(?!\w)", words)}
    labels = {f"{name}{level}": label for (name, level), label in found.items() if name in named}
    return {"labels": labels} if labels else {}
