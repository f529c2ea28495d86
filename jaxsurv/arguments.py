"""The kinds of argument that analyses take.

Annotating an argument with one of these, or with a plain type or a `Literal`, is all that the
command line needs to give it a flag. The flag's help is the argument's line in the docstring.
"""

from collections.abc import Hashable, Mapping, Sequence
from enum import Enum
from typing import TYPE_CHECKING, Annotated, Literal

if TYPE_CHECKING:
    from jaxsurv.execution.remote import Scheduler as _Scheduler
else:
    _Scheduler = object


class Form(Enum):
    """How a value is written on the command line."""

    COLUMN = "COLUMN"
    COLUMNS = "column"
    FORMULA = "FORMULA"
    CONDITION = "CONDITION"
    NUMBERS = "number"
    LEVEL = "LEVEL"
    LEVELS = "value"
    TABLES = "[SEX=]FILE|NAME"
    LEARNER = "network"
    PATH = "PATH"
    ADDRESS = "ADDRESS|FILE"
    COUNT_OR_WORD = "count"
    MATCH = "NAME=COLUMN[:OLD=NEW,...]"
    NAME_OR_SHARES = "NAME|AGE=WEIGHT,..."
    FILE_OR_MEANS = "FILE|TERM=MEAN,..."


# The arguments that take a life table.
LIFE_TABLES = ("life_table", "standard_table")

Column = Annotated[str, Form.COLUMN]
Columns = Annotated[str | Sequence[str], Form.COLUMNS]
Terms = Annotated[str | Sequence[str], Form.FORMULA]
Numbers = Annotated[float | Sequence[float], Form.NUMBERS]
Label = Annotated[Hashable, Form.LEVEL]
Labels = Annotated[Hashable | Sequence[Hashable], Form.LEVELS]
Propensity = Annotated[str | Mapping[Hashable, str], Form.COLUMN]
Scheduler = Annotated[_Scheduler, Form.ADDRESS]
Ties = Literal["efron", "breslow"]
Precision = Literal["float64", "float32"]
