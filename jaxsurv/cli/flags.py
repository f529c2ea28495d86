"""One flag for each argument of the analyses, so that it is the same in every command."""

from typing import Any

import click


class Values(click.ParamType):
    """A comma-separated list."""

    def __init__(self, kind: Any, name: str) -> None:
        self.kind, self.name = kind, f"{name}[,...]"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        return [self.kind.convert(part.strip(), param, ctx) for part in value.split(",")]


_NUMBERS = Values(click.FLOAT, "number")
_LABELS = Values(click.STRING, "value")


def _column(text: str) -> dict[str, Any]:
    return {"metavar": "COLUMN", "help": text}


def _formula(text: str) -> dict[str, Any]:
    return {"metavar": "FORMULA", "help": text}


def _one_of(choices: str, text: str) -> dict[str, Any]:
    return {"type": click.Choice(choices.split()), "help": text}


def _typed(kind: Any, text: str) -> dict[str, Any]:
    return {"type": kind, "help": text}


def _switch(text: str) -> dict[str, Any]:
    return {"is_flag": True, "help": text}


FLAGS: dict[str, dict[str, Any]] = {
    "time": _column("Follow-up time."),
    "event": _column("1 for an event, 0 for censoring; see --cause."),
    "exposure": _column("The groups to compare."),
    "confounders": _formula("What to adjust for, as in 'age + log(size) + C(grade)'."),
    "tau": _typed(_NUMBERS, "The horizon, in the unit of --time."),
    "at": _typed(_NUMBERS, "The times to report."),
    "band": _switch("Add limits that hold at all times at once."),
    "reference": {"metavar": "LEVEL", "help": "The level compared against; by default the first."},
    "estimand": _one_of("ate att overlap", "The population to adjust to; by default ate."),
    "treated": {"metavar": "LEVEL", "help": "The level that --estimand att targets."},
    "stabilise": _typed(click.BOOL, "Scale the weights to average 1; by default yes."),
    "truncate": _typed(_NUMBERS, "Cap the weights at quantiles: 0.01, or 0,0.99."),
    "propensity": _column("Known probabilities of the last exposure level."),
    "entry": _column("Entry time, for delayed entry."),
    "weights": _column("Case weights."),
    "cluster": _column("Equal values mark dependent rows."),
    "cause": _typed(_LABELS, "The value of --event that is the event."),
    "censored": _typed(_LABELS, "The value of --event that means censoring; by default 0."),
    "missing": _one_of("drop raise", "What to do with incomplete rows; by default drop."),
    "time_unit": {"metavar": "UNIT", "help": "The unit of the times, such as days."},
    "variance": _one_of("influence classic jackknife bootstrap", "By default influence."),
    "level": _typed(float, "The coverage of the intervals; by default 0.95."),
    "replicates": _typed(int, "Bootstrap with this many samples."),
    "resampling": _one_of("ordinary stratified bayesian", "How the bootstrap draws."),
    "interval": _one_of("percentile normal bca", "The bootstrap interval."),
    "seed": _typed(int, "The seed of all random draws; by default 0."),
    "precision": _one_of("float64 float32", "By default float64."),
    "batch_size": _typed(int, "Replicates computed at once."),
    "progress": _typed(click.BOOL, "Show a progress bar; by default on long runs."),
}

WEIGHTING = "reference estimand treated stabilise truncate propensity"
SHARED = (
    "entry weights cluster cause censored missing time_unit variance level replicates resampling "
    "interval seed precision batch_size progress"
)


def flag(name: str, *, required: bool = False) -> click.Option:
    """The flag of the argument `name`."""
    return click.Option([f"--{name.replace('_', '-')}"], required=required, **FLAGS[name])
