"""One flag for each argument of the analyses, so that it is the same in every command."""

from pathlib import Path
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


class CountOrWord(click.ParamType):
    """A whole number, or a word that the analysis will judge."""

    name = "count"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return int(value) if str(value).isdigit() else value


FILE = click.Path(dir_okay=False, path_type=Path)
_NUMBERS = Values(click.FLOAT, "number")
_COLUMNS = Values(click.STRING, "column")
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


def _matches(ctx: Any, param: Any, texts: tuple[str, ...]) -> dict[str, Any] | None:
    found = {}
    for text in texts:
        head, _, recoding = text.partition(":")
        pairs = [part.split("=") for part in [head, *filter(None, recoding.split(","))]]
        if any(len(pair) != 2 for pair in pairs):
            raise click.BadParameter(
                f"write it as sex=gender or sex=gender:1=male,2=female, not {text!r}"
            )
        found[pairs[0][0]] = (pairs[0][1], dict(pairs[1:]))
    return found or None


def _standard(ctx: Any, param: Any, text: str | None) -> Any:
    if text is None or "=" not in text:
        return text
    return dict(part.partition("=")[::2] for part in text.split(","))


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
    "covariates": _formula("The model's terms, as in 'arm + rcs(age, 4)'."),
    "strata": _typed(_COLUMNS, "Columns that form strata."),
    "offset": _column("Added to the log hazard."),
    "ties": _one_of("efron breslow", "The rule for ties in Cox models; by default efron."),
    "time_transform": _one_of("km rank identity log", "For the proportional-hazards test."),
    "link": _one_of("identity log logit cloglog", "The link function."),
    "outcome_covariates": _formula("The outcome model's terms; by default the confounders."),
    "outcome_model": _one_of("pooled by_group", "One outcome model, or one in each group."),
    "censoring_strata": _typed(_COLUMNS, "Columns within which censoring is independent."),
    "censoring_covariates": _formula("The terms of a Cox model for censoring."),
    "intervals": _typed(int, "Time intervals of the pooled logistic model; by default 100."),
    "knots": _typed(CountOrWord(), "How many knots the spline has; for some models also aic."),
    "small_sample": _typed(
        click.BOOL, "Correct weighted intervals for small samples; by default yes."
    ),
    "lambdas": _typed(_NUMBERS, "The strengths of unmeasured confounding; by default 1 to 2."),
    "solver": _one_of("auto linear_fractional change_point direct", "How to find the bounds."),
    "measure": _one_of("rmst survival rmtl incidence", "What to estimate."),
    "index_age": _typed(float, "The age from which the risk counts."),
    "time_varying": _formula("Columns whose effects change with log time, or aic to choose."),
    "competing": _switch("Time lost to --cause, or its incidence, under competing risks."),
    "life_table": {"metavar": "FILE", "help": "A life table, or us, us_race or slovenia."},
    "age": _column("Age at entry, in years."),
    "date": _column("Date of entry."),
    "match": {
        "multiple": True,
        "callback": _matches,
        "metavar": "NAME=COLUMN[:OLD=NEW,...]",
        "help": "The data's column for a stratum of the life table, as in sex=gender:1=male,2=female.",
    },
    "group": _column("Groups to analyse or compare."),
    "standardise": {
        "callback": _standard,
        "metavar": "NAME|AGE=WEIGHT,...",
        "help": "Age-standardise: icss1, icss2, icss3, or each class's first age and weight.",
    },
    "standard_table": {"metavar": "FILE", "help": "A life table for Sasieni-Brentnall weights."},
    "width": _typed(float, "The width of the intervals in which times are grouped."),
    "approximate": _switch("Use Pavlič's approximate variance."),
    "breaks": _typed(_NUMBERS, "The limits of the baseline's intervals."),
    "bandwidth": _typed(float, "The half-width of the EM smoother, as a share of the deaths."),
    "partial_year": _one_of(
        "weighted survived", "The rule for the year in which a patient is censored."
    ),
    "basis": _one_of("fractional_polynomial spline", "The family of curves."),
    "powers": _typed(_NUMBERS, "Fix the fractional polynomial."),
    "within": _typed(_NUMBERS, "The range in which to seek the optimum."),
    "alpha": _typed(float, "The level of the closed test; by default 0.05."),
    "by": _one_of("years age", "Years since entry, or attained age."),
    "psi": _typed(_NUMBERS, "How steeply selection for treatment falls with age; 1 is not at all."),
    "delta": _typed(_NUMBERS, "The multipliers of --terms among those not selected."),
    "terms": _typed(str, "A coefficient's name, or one of the cases a, b, c and d."),
    "selection_age": _typed(float, "The age up to which everyone is treated; by default 40."),
    "mixture": _one_of("distribution hazard", "How the two groups are mixed."),
    "subject": _column("Identifies subjects."),
    "sections": _typed(_LABELS, "The calendar dates of the cross-sections."),
    "spacing": _typed(float, "The time between cross-sections."),
    "eligible": _column("1 while a subject can be treated."),
    "treatment": _column("1 in the rows after treatment began."),
    "treatment_covariates": _formula("The terms of the hazard of treatment."),
    "post_covariates": _formula("The terms of survival after treatment."),
    "weighting": _one_of(
        "stabilised unstabilised none", "The weights against dependent censoring."
    ),
    "cap": _typed(float, "The greatest weight."),
    "stop": _typed(float, "End follow-up this long after each cross-section."),
    "output": _typed(FILE, "Write the table as CSV, or as JSON to a .json file."),
    "plot": _typed(FILE, "Write the plot (PNG, PDF or SVG)."),
    "report": _typed(FILE, "Write a self-contained HTML report."),
    "format": _one_of("table csv json", "What standard output gets; by default table."),
    "encoding": _typed(str, "The file's encoding, if it is neither Unicode nor Windows-1252."),
    "separator": _typed(str, "The character between cells, or tab; by default detected."),
    "decimal": _one_of("point comma", "The decimal mark, where the file leaves it open."),
    "date_order": _one_of("day_first month_first", "How to read 03/04/2010."),
    "sheet": _typed(str, "The sheet of a workbook."),
    "na": _typed(_LABELS, "Further spellings of a missing value."),
    "text": _typed(_COLUMNS, "Columns to keep as labels."),
    "origin": _column("Starting dates, where --time and --entry are dates."),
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
    "scheduler": {"metavar": "ADDRESS|FILE", "help": "Run the replicates on this Dask cluster."},
    "show": _typed(Values(click.STRING, "name"), "Print these diagnostics too, such as balance."),
    "progress": _typed(click.BOOL, "Show a progress bar; by default on long runs."),
}

WEIGHTING = "reference estimand treated stabilise truncate propensity small_sample"
BOUNDS = "confounders lambdas solver reference estimand treated propensity"
CENSORING = "censoring_strata censoring_covariates ties"
ADJUSTING = f"{WEIGHTING} outcome_covariates outcome_model {CENSORING} intervals knots"
READING = "encoding separator decimal date_order sheet na text"
WRITING = "output plot report show format"
ROWS = "entry origin weights cause censored missing time_unit precision"
RUNNING = "batch_size progress scheduler"
SHARED = f"{ROWS} variance cluster level replicates resampling interval seed {RUNNING}"


def flag(name: str, *, required: bool = False) -> click.Option:
    """The flag of the argument `name`."""
    return click.Option([f"--{name.replace('_', '-')}"], required=required, **FLAGS[name])
