"""The commands. Nothing heavy is imported until one of them runs."""

import inspect
from pathlib import Path
from typing import Any

import click

import jaxsurv
from jaxsurv.cli.bench import bench
from jaxsurv.cli.flags import (
    ADJUSTING,
    BOUNDS,
    CENSORING,
    FILE,
    READING,
    ROWS,
    SHARED,
    WEIGHTING,
    WRITING,
    Values,
    flag,
)
from jaxsurv.cli.g_formula import g_formula
from jaxsurv.cli.output import Delivery, messages, take
from jaxsurv.cli.simulate import simulate


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxsurv.__version__, prog_name="jaxsurv")
def main() -> None:
    """How much life does a treatment or exposure give or take?

    Start with `jaxsurv demo`. Results go to standard output, and messages to standard error.
    """


def add_analysis(
    function: str,
    summary: str,
    example: str,
    required: str,
    optional: str,
    methods: str = "",
    after: str | None = None,
) -> None:
    """Add the command that calls the public `function` with the named arguments as flags.

    A function that takes a fitted model comes `after` the one that fits it, which gets the flags
    that are not the first's.
    """
    name = function.replace("_", "-")

    def run(file: Path, **flags: Any) -> None:
        from jaxsurv.data.reading.files import read_table

        with messages():
            tables = flags.get("life_table"), flags.get("standard_table")
            deliver = Delivery(**take(flags, WRITING)).checked(file, *tables)
            subject = read_table(file, strict=False, **take(flags, READING))
            analyse, given = getattr(jaxsurv, function), take(flags, " ".join(flags))
            if after:
                own = {
                    name: given.pop(name)
                    for name in inspect.signature(analyse).parameters
                    if name in given
                }
                subject, given = getattr(jaxsurv, after)(subject, **given), own
            deliver(analyse(subject, **given))

    params: list[click.Parameter] = [click.Argument(["file"], type=FILE)]
    params += [flag(each, required=True) for each in required.split()]
    if methods:
        kind: Any = click.Choice(methods.split())
        about = "By default the first."
        if "all" in methods.split():
            kind, about = Values(kind, methods.replace(" ", "|")), f"{about} Several are compared."
        params.append(click.Option(["--method"], type=kind, help=about))
    params += [flag(each) for each in f"{optional} {READING} {WRITING}".split()]
    text = f"{summary}\n\n\b\nExample:\n  jaxsurv {name} {example}"
    main.add_command(click.Command(name, callback=run, params=params, help=text))


_ADJUSTMENTS = "ipw_km ipw_cox pooled_logistic g_computation doubly_robust pseudo ipcw all"
_GBSG = "gbsg.csv --time rfstime --event status"

add_analysis(
    "rmst",
    "Restricted mean survival time by group, adjusted for confounders.",
    f"{_GBSG} --exposure hormon \\\n    --confounders 'age + size + nodes' --tau 1826",
    required="time event tau",
    optional=f"exposure confounders {ADJUSTING} {SHARED}",
    methods=_ADJUSTMENTS,
)
add_analysis(
    "survival_curves",
    "Survival curves by group, adjusted for confounders.",
    f"{_GBSG} --exposure hormon \\\n    --confounders 'age + nodes' --at 365,1826 --plot curves.png",
    required="time event",
    optional=f"exposure confounders at band {ADJUSTING} {SHARED}",
    methods=_ADJUSTMENTS,
)
add_analysis(
    "rmst_regression",
    "Regress the restricted mean survival time on covariates.",
    f"{_GBSG} \\\n    --covariates 'hormon + age + nodes' --tau 1826",
    required="time event covariates tau",
    optional=f"link {CENSORING} {SHARED}",
    methods="pseudo ipcw",
)
add_analysis(
    "cox",
    "Cox's proportional hazards regression.",
    f"{_GBSG} \\\n    --covariates 'hormon + rcs(age, 4)' --show proportional_hazards",
    required="time event covariates",
    optional=f"strata offset ties time_transform {SHARED}",
)
add_analysis(
    "pseudo_values",
    "Leave-one-out pseudo-values of the restricted mean or of survival, as CSV.",
    f"{_GBSG} --tau 1826",
    required="time event",
    optional=f"tau at strata competing {ROWS}",
)
add_analysis(
    "rmst_sensitivity",
    "Bounds on the RMST difference under unmeasured confounding.",
    f"{_GBSG} --exposure hormon \\\n    --confounders 'age + nodes' --tau 1826 --lambdas 1,1.2,1.5",
    required="time event exposure tau",
    optional=f"{BOUNDS} measure ties {SHARED}",
    methods="ipw_km ipw_cox",
)

_MGUS = "mgus2.csv --time time --event cause --cause 1"
_BY_AGE = (
    "cohort.csv --entry entry --time exit --event cause --cause 1 \\\n    --index-age 60 --tau 90"
)
add_analysis(
    "cumulative_incidence",
    "The cumulative incidence of each competing cause, by group.",
    "mgus2.csv --time time --event cause --exposure male --at 120",
    required="time event",
    optional=f"exposure confounders at band {WEIGHTING} {SHARED}",
)
add_analysis(
    "rmtl",
    "Restricted mean time lost to each competing cause, by group.",
    f"{_MGUS} --exposure male --confounders age --tau 240",
    required="time event tau",
    optional=f"exposure confounders {WEIGHTING} {SHARED}",
)
add_analysis(
    "rmtl_regression",
    "Regress the time lost to one cause on covariates.",
    f"{_MGUS} --covariates 'male + age' --tau 240",
    required="time event covariates tau",
    optional=f"link {CENSORING} {SHARED}",
    methods="pseudo ipcw",
)
add_analysis(
    "rmtl_sensitivity",
    "Bounds on the difference in time lost under unmeasured confounding.",
    f"{_MGUS} --exposure male --tau 240",
    required="time event exposure tau",
    optional=f"{BOUNDS} measure {SHARED}",
)
add_analysis(
    "fine_gray",
    "Fine and Gray's regression of a subdistribution hazard.",
    f"{_MGUS} --covariates 'male + age'",
    required="time event covariates",
    optional=f"strata ties {SHARED}",
)
add_analysis(
    "lifetime_risk",
    "The risk of a cause between two ages, by group.",
    f"{_BY_AGE} --exposure male",
    required="time event index_age tau",
    optional=f"exposure confounders {WEIGHTING} {SHARED}",
)
add_analysis(
    "lifetime_risk_regression",
    "Regress the lifetime risk on covariates.",
    f"{_BY_AGE} --covariates 'male + mspike'",
    required="time event index_age tau covariates",
    optional=f"link time_varying knots ties {SHARED}",
    methods="weighted_pseudo pseudo fine_gray flexible",
)

_REGISTRY = (
    "infarction.csv --time time --event dead --time-unit days \\\n"
    "    --life-table slovenia --age age --date date"
)
_PLACED = "time event life_table age"
add_analysis(
    "net_survival",
    "Net survival against a life table.",
    f"{_REGISTRY} --group sex",
    required=_PLACED,
    optional=f"date match at group standardise standard_table width approximate {SHARED}",
    methods="pohar_perme pseudo pseudo_life_table ederer1 ederer2",
)
add_analysis(
    "crude_mortality",
    "The probabilities of dying of the disease and of other causes.",
    f"{_REGISTRY} --at 1826",
    required=_PLACED,
    optional=f"date match at group {SHARED}",
)
add_analysis(
    "net_logrank",
    "Test whether net survival differs between groups.",
    f"{_REGISTRY} --group sex",
    required=f"{_PLACED} group",
    optional=f"date match strata tau {SHARED}",
)
add_analysis(
    "excess_hazard",
    "Regress the excess hazard on covariates.",
    f"{_REGISTRY} --covariates 'male + age' --breaks 365,1826",
    required=f"{_PLACED} covariates",
    optional=f"date match breaks bandwidth {SHARED}",
    methods="piecewise em",
)
add_analysis(
    "net_survival_regression",
    "Regress net survival at one time on covariates.",
    f"{_REGISTRY} --covariates male --at 1826",
    required=f"{_PLACED} covariates at",
    optional=f"date match link censoring_strata {SHARED}",
)
_YEARLY = "--covariates 'age + hinge(age, 65) + elapsed'"
add_analysis(
    "relative_hazard",
    "The yearly hazard as an odds ratio to a life table's.",
    f"{_REGISTRY} {_YEARLY}",
    required=_PLACED,
    optional=f"covariates date match partial_year {SHARED}",
)
add_analysis(
    "relative_survival",
    "Relative survival by years since entry or by attained age.",
    f"{_REGISTRY} {_YEARLY} --by age",
    required=_PLACED,
    optional=f"covariates date match partial_year by at group level {ROWS}",
    methods="model nonparametric",
    after="relative_hazard",
)
add_analysis(
    "selection_sensitivity",
    "Relative survival if those not selected had been treated too.",
    f"{_REGISTRY} {_YEARLY} \\\n    --psi 1.05,1.1 --delta 0.5,1 --at 70,80",
    required=f"{_PLACED} covariates psi delta",
    optional=f"date match partial_year terms selection_age mixture by at group level {ROWS}",
    after="relative_hazard",
)
add_analysis(
    "dose_response",
    "The hazard along a continuous exposure, and where it is least.",
    f"{_GBSG} --exposure age --confounders 'size + nodes'",
    required="time event exposure",
    optional=f"confounders basis powers knots truncate within alpha ties {SHARED}",
)
add_analysis(
    "effect_on_treated",
    "The effect of a time-dependent treatment on those treated from a waiting list.",
    "list.csv --subject id --entry start --time stop --event dead \\\n"
    "    --treatment transplant --date listed --covariates age --spacing 30 --tau 365",
    required="subject time event treatment date covariates tau",
    optional="sections spacing eligible treatment_covariates post_covariates censoring_covariates "
    f"strata weighting cap stop group {SHARED}",
)
main.add_command(g_formula)
main.add_command(simulate)
main.add_command(bench)


@main.command(params=[flag("report")])
@click.option("--plot", type=FILE, default="jaxsurv-demo.png", help="Where to write the plot.")
def demo(plot: Path, report: Path | None) -> None:
    """Analyse the bundled breast cancer data, with 1,000 bootstrap replicates.

    How much recurrence-free time does hormone therapy give over five years?

    \b
    Example:
      jaxsurv demo --report demo.html
    """
    with messages():
        deliver = Delivery(plot=plot, report=report).checked()
        result = jaxsurv.rmst(
            jaxsurv.load_dataset("gbsg"),
            time="rfstime",
            event="status",
            exposure="hormon",
            confounders="age + meno + size + grade + nodes + pgr + er",
            tau=1826.25,
            time_unit="days",
            replicates=1000,
        )
        deliver(result)
