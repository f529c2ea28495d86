"""Coverage and size of hazard ratios, tests, quantiles and incidences, in the designs of `assumptions`.

Run `python scripts/studies/contrasts.py FOLDER [PART...]`. It keeps each part's figures in FOLDER, a
design at a time, and fills the tables of docs/validation.md from all that are there.
"""

import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import jaxsurv
from jaxsurv import estimators
from jaxsurv.estimators import Weighting
from jaxsurv.simulation import Inferred, Method, Study, grid, run_study
from jaxsurv.simulation.designs import assumptions
from jaxsurv.simulation.designs.assumptions import CLUSTERS, DESIGNS, TAU, generate

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
ROWS, REPLICATES = 500, 2000


@dataclass(frozen=True)
class OnArrays:
    """An estimator as the DataFrame functions set it up. `wrong` names the models that get noise."""

    make: Callable
    report: Callable
    wrong: tuple[str, ...] = ()
    takes_entry: bool = True

    def __call__(self, key, data, scenario):
        has = DESIGNS[scenario["design"]]
        if "entry" in has and not self.takes_entry:
            return {
                term: Inferred(x) for term, x in self.report(jnp.full((1, 2, 2), jnp.nan)).items()
            }

        def prepare(data, scenario):
            arrays, noise = assumptions._prepare(data, scenario), jax.random.normal(key, (ROWS, 2))
            if "outcome" in self.wrong:
                arrays = arrays._replace(outcome_covariates=noise)
            if "weights" in self.wrong:
                rows = arrays.rows._replace(censoring_covariates=None, closed=None)
                outcome = noise if "outcome" in self.wrong else arrays.confounders
                arrays = arrays._replace(confounders=noise, outcome_covariates=outcome, rows=rows)
            return arrays

        estimator = self.make(Weighting(censoring="loss" in has))
        method = Method(estimator, prepare, self.report, clusters=CLUSTERS * ("clusters" in has))
        return method(key, data, scenario)


def entropy(weighting):
    return replace(weighting, balancing="entropy")


def log_ratio(value):
    return {"null": jnp.log(value[1])}


def score(value):
    return {"null": value[1]}


def difference(target, value):
    first = value[0].reshape(2, -1)[:, 0]
    return {f"{target} difference": first[1] - first[0]}


def on_arrays(methods, design, ratio) -> pd.DataFrame:
    def truth(scenario):
        return {"null": 0.0, **assumptions._truth(scenario)}

    scenarios = grid(n=[ROWS], design=[design], ratio=[ratio])
    study = Study(generate, methods, scenarios, truth, ("n",), replicates=REPLICATES)
    table = run_study(study).summary(wide=True)
    return table.assign(z=table["bias"] / table["bias_mc_error"])[
        ["method", "design", "coverage", "z"]
    ]


def hazards(design: str) -> pd.DataFrame:
    methods = {
        "hazard_ratio": OnArrays(estimators.HazardRatio, log_ratio),
        "hazard_ratio, entropy": OnArrays(lambda x: estimators.HazardRatio(entropy(x)), log_ratio),
        "logrank": OnArrays(estimators.LogRank, score),
        "gray_test": OnArrays(estimators.GrayTest, score),
    }
    return on_arrays(methods, design, 1)


def robust(**wrong):
    make = partial(estimators.DoublyRobustIncidence, "incidence", bins=48)
    return OnArrays(make, partial(difference, "incidence"), takes_entry=False, **wrong)


def incidence(design: str) -> pd.DataFrame:
    modelled = partial(estimators.CauseSpecific, "incidence", bins=48)
    methods = {
        "incidence, g_computation": OnArrays(modelled, partial(difference, "incidence")),
        "incidence, doubly_robust": robust(),
    }
    return on_arrays(methods, design, 0.7)


def robustness(design: str) -> pd.DataFrame:
    methods = {
        "doubly_robust, wrong outcome model": robust(wrong=("outcome",)),
        "doubly_robust, wrong weights": robust(wrong=("weights",)),
        "doubly_robust, both wrong": robust(wrong=("outcome", "weights")),
    }
    return on_arrays(methods, design, 0.7)


def tables(design: str, ratio: float, count: int):
    """Data sets as a user has them, each with the arguments that its design calls for."""
    has, scenario = DESIGNS[design], {"n": ROWS, "design": design, "ratio": ratio}
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(1), count)
        sets = jax.device_get(jax.vmap(partial(generate, scenario=scenario))(keys))
    sets["level"] = sets.pop("confounders") @ np.array([1, 2])
    given = {"time": "time", "event": "cause", "cause": [1, 2], "exposure": "exposure"}
    given |= {"confounders": "C(level)", "tau": TAU}
    for needs, more in {
        "entry": {"entry": "entry"},
        "loss": {"censoring_covariates": "C(level)"},
        "closing": {"administrative": "closed"},
        "clusters": {"cluster": "cluster"},
    }.items():
        given |= more if needs in has else {}
    for number in range(count):
        data = pd.DataFrame({name: values[number] for name, values in sets.items()})
        yield data[data["weight"] > 0], given, np.random.default_rng(number)


def on_tables(analyse, design: str, ratio: float, count: int = REPLICATES // 2) -> pd.DataFrame:
    """The share of data sets in which each of the findings of `analyse` is right."""
    right = []
    for arguments in tables(design, ratio, count):
        try:
            right.append(analyse(*arguments))
        except jaxsurv.JaxsurvError as error:
            print(design, error, file=sys.stderr)
    shares = pd.DataFrame(right).mean()
    return pd.DataFrame({"method": shares.index, "design": design, "coverage": shares.to_numpy()})


def covers(row, truth) -> bool:
    return row["conf_low"] <= truth <= row["conf_high"]


def quantiles(design: str) -> pd.DataFrame:
    def quantile(ratio):
        return brentq(lambda t: np.exp(-t * ratio * assumptions._HAZARDS).mean() - 0.75, 0, 20)

    def analyse(data, given, _):
        table = jaxsurv.survival_quantiles(data, **given, probabilities=0.25).summary()
        return {
            "quantile": covers(table.iloc[1], quantile(0.7)),
            "quantile difference": covers(table.iloc[2], quantile(0.7) - quantile(1)),
        }

    return on_tables(analyse, design, 0.7)


def joint(design: str) -> pd.DataFrame:
    def analyse(data, given, random):
        data = data.assign(half=random.integers(0, 2, len(data)))
        three = data.assign(exposure=data["exposure"] * (1 + data["half"]))
        tests = {
            "equal RMST in 3 groups": jaxsurv.rmst(three, **given).diagnostics["equality"],
            "interaction": jaxsurv.hazard_ratio(data, **given, by="half").diagnostics[
                "interaction"
            ],
        }
        return {name: test["p_value"][0] > 0.05 for name, test in tests.items()}

    return on_tables(analyse, design, 1)


def imputation(design: str) -> pd.DataFrame:
    def analyse(data, given, random):
        chance = (
            0.1 + 0.35 * (data["exposure"] == 1) * (data["cause"] > 0) + 0.1 * (data["time"] < 2)
        )
        data = data.assign(level=data["level"].mask(random.uniform(size=len(data)) < chance))
        given = given | {"missing": "impute", "imputations": 5}
        return {
            "hazard_ratio, imputed": covers(
                jaxsurv.hazard_ratio(data, **given).summary().iloc[0], 1
            ),
            "logrank, imputed": jaxsurv.logrank(data, **given).summary()["p_value"][0] > 0.05,
        }

    return on_tables(analyse, design, 1, REPLICATES // 5)


PARTS = {
    hazards: DESIGNS,
    incidence: DESIGNS,
    robustness: ["informative loss"],
    # Where times are tied, a quantile can only be one of a few values.
    quantiles: [name for name, has in DESIGNS.items() if "ties" not in has],
    joint: ["confounding", "clusters", "together"],
    imputation: ["confounding"],
}


def cell(row) -> str:
    if np.isnan(row["coverage"]):
        return "refused"
    return f"{100 * row['coverage']:.1f}" + ("" if np.isnan(row["z"]) else f" ({row['z']:.1f})")


def main(folder: Path, names: list[str]) -> None:
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    folder.mkdir(exist_ok=True)
    paths = []
    for part, designs in PARTS.items():
        for design in designs:
            paths.append(folder / f"{part.__name__}, {design}.csv")
            if not paths[-1].exists() and (not names or part.__name__ in names):
                part(design).to_csv(paths[-1], index=False)
    found = pd.concat([pd.read_csv(path) for path in paths if path.exists()], ignore_index=True)
    found = found.reindex(columns=["method", "design", "coverage", "z"])
    lines = [["", *DESIGNS], ["---"] * (1 + len(DESIGNS))]
    for method, rows in found.groupby("method", sort=False):
        cells = {row["design"]: cell(row) for _, row in rows.iterrows()}
        lines.append([method, *(cells.get(design, "") for design in DESIGNS)])
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table)
    PAGE.write_text(re.sub(r"(?<=<!-- contrasts -->\n)(\|.*\n)*", table, PAGE.read_text()))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
