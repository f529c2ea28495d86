"""A study's finished batches on disk.

A checkpoint is a folder. `study.json` holds a `Plan` and the key "format". Each batch is a NumPy file
`batch-GROUP-INDEX.npy` of doubles [batch size, columns, 5]; `Plan.lanes` says which data set each
row is, and the last axis is estimate, standard error, lower limit, upper limit and p-value.

In format 2 the array is followed by `Plan.stamp`, which says whose batch it is. A folder of format 1
stays in that format, since its older batches have none. Methods and scenarios that are added later go
in the subfolders `part-1`, `part-2` and so on, each a checkpoint of its own.
"""

import hashlib
import io
import json
import math
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from jaxsurv.errors import InputError, holding_warnings, warn
from jaxsurv.simulation.performance import FIELDS
from jaxsurv.simulation.study import Setting
from jaxsurv.writing import write_atomically

FORMAT = 2
# On a file system without hard links, a file that is being claimed is empty for an instant.
_PAUSE, _PAUSES = 0.02, 100


@dataclass(frozen=True)
class Plan:
    """All that is needed to read a study's batches, without its code.

    Attributes:
        columns: the [method, term] of each column of a batch.
        truth: [scenarios][columns], None where unknown.
        groups: the scenarios that share one compiled program, by position.
        batch_sizes: data sets in a batch, for each group.
        null: the value that is tested, or one for each column; None for no test.
        notes: for each call among the methods, how it runs.
    """

    name: str
    seed: int
    level: float
    null: float | list[float | None]
    precision: str
    scenarios: list[dict[str, Setting]]
    columns: list[list[str]]
    groups: list[list[int]]
    batch_sizes: list[int]
    truth: list[list[float | None]]
    replicates: int
    format: int = FORMAT
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def nulls(self) -> np.ndarray:
        """[columns] the values that are tested, or NaN."""
        return np.broadcast_to(np.array(self.null, float), len(self.columns))

    @property
    def methods(self) -> list[str]:
        """Their names."""
        return list(dict.fromkeys(method for method, _ in self.columns))

    def stamp(self, group: int, index: int) -> bytes:
        """A digest of the study's identity and of a batch's place in it."""
        identity = [*(getattr(self, name) for name in _IDENTITY), self.batch_sizes, group, index]
        # As floats, since a scenario's 1 and 1.0 are the same.
        numbers = json.loads(json.dumps(identity), parse_int=float)
        return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).digest()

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


def _claimed(path: Path) -> bytes:
    for _ in range(_PAUSES):
        if content := path.read_bytes():
            break
        time.sleep(_PAUSE)
    return content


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
            stored = json.loads(_claimed(path))
            if (version := stored["format"]) in (1, FORMAT):
                return Plan(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a jaxsurv checkpoint ({error!r}).") from None
        raise InputError(
            f"{path} has format {version}; this jaxsurv reads 1 to {FORMAT}. Upgrade jaxsurv."
        )

    def part(self, number: int) -> "Checkpoint":
        """The folder of what was added at that time; 0 is the study as it began."""
        return Checkpoint(self.folder / f"part-{number}") if number else self

    def plans(self) -> list[Plan]:
        """Those of all its parts."""
        found: list[Plan] = []
        while (plan := self.part(len(found)).plan()) is not None:
            found.append(plan)
        return found

    def check_same(
        self, stored: Plan, plan: Plan, only: Collection[str] = tuple(_IDENTITY)
    ) -> None:
        """Refuse to mix the batches of two studies."""
        for name, words in _IDENTITY.items():
            if name in only and getattr(stored, name) != getattr(plan, name):
                was, now = (str(getattr(each, name))[:200] for each in (stored, plan))
                raise self.refusal(f"its {words} is {was}, not {now}")

    def refusal(self, reason: str) -> InputError:
        """The error for a folder that belongs to another study."""
        return InputError(
            f"The checkpoint {self.folder} is from a different study: {reason}. Use a new folder."
        )

    def claim(self, plan: Plan) -> Plan:
        """Store the plan unless the folder has one, and return the folder's, which must be this study's."""
        if any(self.folder.glob("batch-*.npy")) and not (self.folder / "study.json").exists():
            raise self.refusal("it holds batches but no study.json")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The checkpoint folder {self.folder} cannot be made: {error}"
            ) from None
        stored = plan if self.store_plan(plan, replace=False) else self.plan() or plan
        self.check_same(stored, plan)
        return stored

    def store_plan(self, plan: Plan, *, replace: bool = True) -> bool:
        """Write study.json; False if there is one, and it is not to be replaced."""
        # Format 1 has no notes.
        text = json.dumps({x: y for x, y in asdict(plan).items() if y != {}}, indent=1)
        return write_atomically(self.folder / "study.json", text.encode(), replace=replace)

    def _path(self, group: int, index: int) -> Path:
        return self.folder / f"batch-{group}-{index}.npy"

    def save(self, plan: Plan, group: int, index: int, values: np.ndarray) -> None:
        """Store a batch, whole or not at all. One that another run has stored must agree with it."""
        buffer, path = io.BytesIO(), self._path(group, index)
        np.save(buffer, values)
        content = buffer.getvalue() + plan.stamp(group, index)
        if write_atomically(path, content, replace=False):
            return
        with holding_warnings():
            before = self.load(plan, group, index)
        if before is not None:
            return self.check_batch(plan, before, values)
        self.check_same(self.plan() or plan, plan)
        write_atomically(path, content)

    def check_batch(self, plan: Plan, before: np.ndarray, now: np.ndarray) -> None:
        """Refuse a stored batch that this run's code does not give. No name or version would show that."""
        tolerance = 1e-6 if plan.precision == "float64" else 1e-2
        scale = np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max(axis=0)
        same = np.isclose(now, before, rtol=0, atol=tolerance * scale, equal_nan=True).all(
            axis=(0, 2)
        )
        if not same.all():
            method = plan.columns[int(np.argmin(same))][0]
            raise self.refusal(
                f"the same seed now gives other results for {method!r}, so the design or the method "
                "has changed"
            )

    def load(self, plan: Plan, group: int, index: int) -> np.ndarray | None:
        """A stored batch, or None if it is absent, damaged or another study's."""
        path, fault = self._path(group, index), "is damaged"
        if not path.exists():
            return None
        with suppress(OSError, ValueError, EOFError):
            stream = io.BytesIO(_claimed(path))
            values, stamp = np.load(stream, allow_pickle=False), stream.read()
            if stamp != plan.stamp(group, index) and (stamp or plan.format > 1):
                fault = "is damaged, or belongs to another study"
            elif values.shape == (plan.batch_sizes[group], len(plan.columns), len(FIELDS)):
                return values
        warn(f"{path} {fault}, so its data sets count as not done.")
        return None
