"""A study's finished batches on disk.

Format 1 is a folder. `study.json` holds a `Plan` and the key "format". Each batch is a NumPy file
`batch-GROUP-INDEX.npy` of doubles [batch size, columns, 5]; `Plan.lanes` says which data set each
row is, and the last axis is estimate, standard error, lower limit, upper limit and p-value.
"""

import io
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from jaxsurv.errors import InputError, warn
from jaxsurv.simulation.performance import FIELDS
from jaxsurv.simulation.study import Setting
from jaxsurv.writing import write_atomically

FORMAT = 1


@dataclass(frozen=True)
class Plan:
    """All that is needed to read a study's batches, without its code.

    Attributes:
        columns: the [method, term] of each column of a batch.
        truth: [scenarios][columns], None where unknown.
        groups: the scenarios that share one compiled program, by position.
        batch_sizes: data sets in a batch, for each group.
    """

    name: str
    seed: int
    level: float
    null: float
    precision: str
    scenarios: list[dict[str, Setting]]
    columns: list[list[str]]
    groups: list[list[int]]
    batch_sizes: list[int]
    truth: list[list[float | None]]
    replicates: int

    def batches(self, group: int) -> range:
        """The indices of a group's batches."""
        return range(math.ceil(self.replicates * len(self.groups[group]) / self.batch_sizes[group]))

    def all_batches(self) -> Iterator[tuple[int, int]]:
        """Every group and index."""
        return (
            (group, index) for group in range(len(self.groups)) for index in self.batches(group)
        )

    def lanes(self, group: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The scenario and replicate of each row of a batch. The last batch may overshoot."""
        size, members = self.batch_sizes[group], np.array(self.groups[group])
        replicate, member = np.divmod(np.arange(index * size, (index + 1) * size), len(members))
        return members[member], replicate


# What must agree for two runs to be the same study. More replicates only add batches.
_IDENTITY = {
    "name": "name",
    "seed": "seed",
    "level": "level",
    "null": "null value",
    "precision": "precision",
    "scenarios": "list of scenarios",
    "columns": "list of methods and terms",
    "groups": "choice of static parameters",
}


@dataclass(frozen=True)
class Checkpoint:
    """The folder of one study."""

    folder: Path

    def plan(self) -> Plan | None:
        """The stored plan, or None if the study has not begun."""
        path = self.folder / "study.json"
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version = stored.pop("format")
            if version == FORMAT:
                return Plan(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a jaxsurv checkpoint ({error!r}).") from None
        raise InputError(
            f"{path} has format {version}; this jaxsurv reads {FORMAT}. Upgrade jaxsurv."
        )

    def check_same(self, stored: Plan, plan: Plan) -> None:
        """Refuse to mix the batches of two studies."""
        for name, words in _IDENTITY.items():
            if getattr(stored, name) != getattr(plan, name):
                was, now = (str(getattr(each, name))[:200] for each in (stored, plan))
                raise self.refusal(f"its {words} is {was}, not {now}")

    def refusal(self, reason: str) -> InputError:
        """The error for a folder that belongs to another study."""
        return InputError(
            f"The checkpoint {self.folder} is from a different study: {reason}. Use a new folder."
        )

    def begin(self, plan: Plan) -> None:
        """Store the plan."""
        if not (self.folder / "study.json").exists() and any(self.folder.glob("batch-*.npy")):
            raise self.refusal("it holds batches but no study.json")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The checkpoint folder {self.folder} cannot be made: {error}"
            ) from None
        text = json.dumps({"format": FORMAT, **asdict(plan)}, indent=1)
        write_atomically(self.folder / "study.json", text.encode())

    def _path(self, group: int, index: int) -> Path:
        return self.folder / f"batch-{group}-{index}.npy"

    def save(self, group: int, index: int, values: np.ndarray) -> None:
        """Store a batch, whole or not at all."""
        buffer = io.BytesIO()
        np.save(buffer, values)
        write_atomically(self._path(group, index), buffer.getvalue())

    def load(self, plan: Plan, group: int, index: int) -> np.ndarray | None:
        """A stored batch, or None if it is absent or damaged."""
        path = self._path(group, index)
        if not path.exists():
            return None
        try:
            values = np.load(path, allow_pickle=False)
            if values.shape == (plan.batch_sizes[group], len(plan.columns), len(FIELDS)):
                return values
        except (OSError, ValueError, EOFError):
            pass
        warn(f"{path} is damaged, so its data sets count as not done.")
        return None

    def has(self, group: int, index: int) -> bool:
        """Whether there is a file for a batch."""
        return self._path(group, index).exists()
