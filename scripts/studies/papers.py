"""Coverage after matching and trimming, of the band over horizons and of the number needed to treat;
and the size of the max-combo test. Every cell makes the public call on each data set.

Run `python scripts/studies/papers.py [DATA SETS] [PATTERN]`.
"""

import re
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv

SIZE, LARGE, TAU, HORIZONS = 1000, 400_000, 5, np.linspace(0.5, 5, 10)
EFFECTS = {"null": 1.0, "effect": 0.6}
TRIAL = {"time": "time", "event": "event", "exposure": "arm"}
COHORT = TRIAL | {"confounders": "x + z + prognostic"}
MAX_COMBO = {"rho": [0, 0, 1, 1], "gamma": [0, 1, 0, 1]}


def cohort(seed, ratio, size=SIZE, confounding=1.0):
    """A third are treated. One covariate predicts the outcome alone, which matching must allow for."""
    random = np.random.default_rng(seed)
    (x, prognostic), z = random.normal(size=(2, size)), random.integers(0, 2, size)
    score = expit(-0.85 + confounding * (0.8 * x + 0.6 * (z - 0.5)))
    arm = 1 * (random.random(size) < score)
    rate = 0.12 * np.exp(0.5 * x + 0.3 * z + 0.6 * prognostic)
    death, end = random.exponential(1 / (rate * ratio**arm)), random.uniform(0, 15, size)
    columns = {"x": x, "z": z, "prognostic": prognostic, "score": score, "rate": rate}
    return pd.DataFrame(
        {"time": np.minimum(death, end), "event": 1 * (death < end), "arm": arm, **columns}
    )


def gain(rate, ratio, tau=TAU):
    """Each subject's true RMST difference."""
    return np.expm1(-rate * tau) / rate - np.expm1(-rate * ratio * tau) / (rate * ratio)


@cache
def population(ratio):
    return cohort(2**31, ratio, LARGE)


def matched_treated(people):
    """Who has a match within the caliper is known only from matching the whole population."""
    found = jaxsurv.baseline_table(
        people, exposure="arm", confounders=COHORT["confounders"], **PAIRS
    )
    return found.diagnostics["rows"]["weight"] * people["arm"]


PAIRS = {"balancing": "matching", "replacement": False, "caliper": 0.2}
# Each call's own arguments, and how much each person counts in its estimand.
DIFFERENCES = {
    "matching, ATE": ({"balancing": "matching"}, lambda x: None),
    "matching, ATT": ({"balancing": "matching", "estimand": "att"}, lambda x: x["score"]),
    "1:1 matching, caliper 0.2": (PAIRS, matched_treated),
    "trimming to 0.15-0.85": ({"trim": 0.15}, lambda x: x["score"].between(0.15, 0.85)),
}


def difference(arguments, target):
    def cell(ratio):
        people = population(ratio)
        truth = np.average(gain(people["rate"], ratio), weights=target(people))

        def covers(seed):
            row = (
                jaxsurv.rmst(cohort(seed, ratio), **COHORT, tau=TAU, **arguments).summary().iloc[2]
            )
            return row["conf_low"] <= truth <= row["conf_high"], row["estimate"] - truth

        return covers

    return cell


def band(ratio):
    truth = np.array([gain(population(ratio)["rate"], ratio, tau).mean() for tau in HORIZONS])

    def covers(seed):
        table = jaxsurv.rmst(cohort(seed, ratio), **COHORT, tau=HORIZONS, band=True).summary()
        rows = table[table["term"] == "difference"]
        return ((rows["band_low"] <= truth) & (truth <= rows["band_high"])).all(), np.nan

    return covers


def number_needed(ratio):
    hazard = TAU * population(ratio)["rate"]
    reduction = np.mean(np.exp(-ratio * hazard) - np.exp(-hazard))
    truth = 1 / reduction if reduction else np.inf

    def covers(seed):
        table = jaxsurv.outcome_table(cohort(seed, ratio), **COHORT, tau=TAU).summary()
        low, high = table.set_index("term").loc["number_needed_to_treat", ["conf_low", "conf_high"]]
        return (low <= truth <= high if low <= high else truth >= low or truth <= high), np.nan

    return covers


def max_combo(arguments, confounding):
    def cell(ratio):
        def accepts(seed):
            data = cohort(seed, ratio, confounding=confounding)
            table = jaxsurv.logrank(data, **arguments, **MAX_COMBO).summary()
            return table["p_value"].iloc[-1] > 0.05, np.nan

        return accepts if ratio == 1 else None

    return cell


CELLS = {
    **{name: difference(*x) for name, x in DIFFERENCES.items()},
    "band over 10 horizons": band,
    "number needed to treat": number_needed,
    "max-combo, trial": max_combo(TRIAL, 0),
    "max-combo, trial, one-sided": max_combo(TRIAL | {"alternative": "less"}, 0),
    "max-combo, weighted": max_combo(COHORT, 1),
}


def main(data_sets=2000, pattern=""):
    print(
        "| Analysis | Design | Coverage, % | Bias (Monte Carlo error) | Warned, % |\n|---|---|--:|--:|--:|"
    )
    for name in (x for x in CELLS if re.search(pattern, x)):
        for design, ratio in EFFECTS.items():
            if (covers := CELLS[name](ratio)) is None:
                continue
            found = []
            for seed in range(int(data_sets)):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", jaxsurv.JaxsurvWarning)
                    found.append((*covers((seed, int(100 * ratio))), bool(caught)))
            hits, errors, warned = np.transpose(np.array(found, float))
            bias = f"{errors.mean():.3f} ({errors.std() / len(errors) ** 0.5:.3f})"
            bias = bias * bool(np.isfinite(errors).all())
            print(
                f"| {name} | {design} | {100 * hits.mean():.1f} | {bias} | {100 * warned.mean():.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
