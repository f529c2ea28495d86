"""Bias and coverage for another population, effect modification, time in state, sequential trials,
lifetime by dose and penalised models. Every design has confounding and informative censoring, and
every cell makes the public call on each data set.

Run `python -m scripts.studies.questions [DATA SETS] [PATTERN]`.
"""

import re
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import expit

import jaxsurv

SIZE, LARGE, TAU = 1000, 400_000, 5
EFFECTS = {"null": 0.0, "effect": -0.5}
COHORT = {"time": "time", "event": "event", "exposure": "arm", "tau": TAU}
COHORT |= {"confounders": "x + z", "censoring_covariates": "x"}
LIMITS = ["estimate", "conf_low", "conf_high"]


def covariates(random, size, shift=0.0):
    return pd.DataFrame(
        {"x": shift + random.normal(size=size), "z": 1 * (random.random(size) < 0.5 + shift / 3)}
    )


def rate(people, arm, effect):
    """The log hazard ratio is `effect` on average, and stronger where x is high."""
    return 0.12 * np.exp(
        0.5 * people["x"] + 0.3 * people["z"] + effect * arm * (1 + people["x"] / 2)
    )


def area(rate):
    return -np.expm1(-rate * TAU) / rate


def gain(people, effect):
    return area(rate(people, 1, effect)) - area(rate(people, 0, effect))


def assigned(random, people):
    return 1 * (random.random(len(people)) < expit(-0.3 + 0.6 * people["x"] + 0.5 * people["z"]))


def lost(random, people):
    return random.exponential(14 * np.exp(-0.4 * people["x"]))


def followed(random, people, rate):
    death, end = random.exponential(1 / rate), lost(random, people)
    return people.assign(time=np.minimum(death, end), event=1 * (death < end))


def cohort(random, effect, size=SIZE):
    people = covariates(random, size)
    people["arm"] = assigned(random, people)
    return followed(random, people, rate(people, people["arm"], effect))


@cache
def population(shift=0.0):
    return covariates(np.random.default_rng(0), 5 * LARGE, shift)


def picked(result, **index):
    table = result.summary()
    for name, value in index.items():
        table = table[table[name] == value]
    return table[LIMITS].to_numpy(float)


def transported(published, **more):
    def cell(effect):
        def run(random):
            target = {"x": 0.4, "z": 0.5 + 0.4 / 3} if published else covariates(random, 150, 0.4)
            found = jaxsurv.rmst(cohort(random, effect), **COHORT, target_population=target, **more)
            return np.vstack(
                [picked(found, term="difference"), picked(found, term="rmst", group=0)]
            )

        target = population(0.4)
        return run, {
            "difference": gain(target, effect).mean(),
            "RMST": area(rate(target, 0, effect)).mean(),
        }

    return cell


def modified(effect):
    def run(random):
        return picked(jaxsurv.effect_modification(cohort(random, effect), **COHORT, modifiers="x"))

    slope, intercept = np.polyfit(population()["x"], gain(population(), effect), 1)
    return run, {"intercept": intercept, "slope": slope}


def intensities(people, arm, effect):
    """[n, 2, 3] from well and ill to well, ill and dead. The ill can recover."""
    risk, treated = (
        np.exp(0.4 * people["x"] + 0.3 * people["z"]).to_numpy(),
        np.exp(effect * np.asarray(arm)),
    )
    rates = [
        [0 * risk, 0.25 * risk * treated, 0.04 * risk],
        [0.4 / risk, 0 * risk, 0.2 * risk * treated],
    ]
    return np.array(rates).transpose(2, 0, 1)


def histories(random, effect, size=SIZE):
    people = covariates(random, size)
    people["arm"] = assigned(random, people)
    rates, end = (
        intensities(people, people["arm"], effect),
        np.minimum(lost(random, people), 8),
    )
    who, state, start, rows = np.arange(size), np.zeros(size, int), np.zeros(size), []
    while len(who):
        with np.errstate(divide="ignore"):
            waits = random.exponential(size=(len(who), 3)) / rates[who, state]
        stop, state = np.minimum(start + waits.min(axis=1), end[who]), waits.argmin(axis=1)
        state[stop == end[who]] = 3
        names = np.array(["well", "ill", "dead", "censored"])[state]
        rows.append(people.iloc[who].assign(id=who, start=start, time=stop, event=names))
        who, start, state = (x[state < 2] for x in (who, stop, state))
    return pd.concat(rows, ignore_index=True)


STATES = {"subject": "id", "entry": "start", "censored": "censored", "initial": "well"}


def in_states(effect):
    def run(random):
        found = jaxsurv.time_in_state(
            histories(random, effect), **COHORT, **STATES, utilities={"well": 1, "ill": 0.5}
        )
        return np.vstack(
            [picked(found, term="difference", state=x) for x in ("ill", "quality-adjusted")]
        )

    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    people = pd.DataFrame({"x": np.tile(nodes, 2), "z": np.repeat([0, 1], 20)})
    times = []
    for arm in (0, 1):
        rates = intensities(people, arm, effect)
        generator = rates[..., :2] - np.eye(2) * rates.sum(axis=2)[..., None]
        spent = np.linalg.solve(generator, linalg.expm(TAU * generator) - np.eye(2))[:, 0]
        times.append(np.average(spent, 0, np.tile(weights, 2)))
    well, ill = times[1] - times[0]
    return run, {"time ill": ill, "quality-adjusted time": well + ill / 2}


def person_periods(random, effect, size=SIZE, periods=10):
    """A marker, new in each period, prompts the drug and raises the risks of death and of loss."""
    who, drug, rows = np.arange(size), np.zeros(size, int), []
    for period in range(periods):
        marker = random.normal(size=len(who))
        drug = 1 * (random.random(len(who)) < expit(np.where(drug, 1.8, -1.8) + 0.6 * marker))
        dead = random.random(len(who)) < expit(-3 + 0.6 * marker + effect * drug)
        rows.append(
            pd.DataFrame(
                {"id": who, "period": period, "marker": marker, "drug": drug, "dead": 1 * dead}
            )
        )
        stays = ~dead & (random.random(len(who)) > expit(-3.5 + 0.6 * marker))
        who, drug = who[stays], drug[stays]
    return pd.concat(rows, ignore_index=True)


TRIALS = {
    "subject": "id",
    "period": "period",
    "event": "dead",
    "treatment": "drug",
    "before_start": "zero",
}
TRIALS |= {"confounders": "marker", "censoring_covariates": "marker", "eligible": "lag(drug) == 0"}
TRIALS |= {"strategies": {"never": {"drug": 0}, "always": {"drug": 1}}, "reference": "never"}


def trials(adherence):
    def cell(effect):
        def run(random):
            found = jaxsurv.marginal_structural(
                person_periods(random, effect), **TRIALS, tau=4, adherence=adherence
            )
            return picked(found, term="risk_difference", strategy="always")

        marker = population()["x"].to_numpy()
        survives = [1 - expit(-3 + 0.6 * marker + effect * drug) for drug in (0, 1)]
        chance = [expit(x + 0.6 * marker) for x in (-1.8, 1.8)]
        step = np.array(
            [[np.mean((1 - x) * survives[0]), np.mean(x * survives[1])] for x in chance]
        )
        first = np.diag([x.mean() for x in survives])
        alive = (
            first @ np.linalg.matrix_power(first if adherence == "per_protocol" else step, 3)
        ).sum(axis=1)
        return run, {"risk difference": alive[0] - alive[1]}

    return cell


def by_dose(effect):
    def hazard(people, dose):
        return rate(people, 0, 0) * np.exp(effect * (dose - 10) / 3)

    def run(random):
        people = covariates(random, SIZE)
        people["dose"] = 10 + 0.5 * people["x"] + 0.5 * people["z"] + 2 * random.normal(size=SIZE)
        data, call = (
            followed(random, people, hazard(people, people["dose"])),
            {"time": "time", "event": "event"},
        )
        found = jaxsurv.dose_response(
            data,
            **call,
            exposure="dose",
            confounders="x + z",
            powers=1,
            tau=TAU,
            variance="influence",
        )
        curve = found.diagnostics["lifetime"].query("term == 'rmst'")
        truth = np.interp(curve["exposure"], doses, areas)
        inside = ((curve["band_low"] <= truth) & (truth <= curve["band_high"])).all()
        gap = found.diagnostics["lifetime"].query("term == 'rmst_difference'").iloc[13]
        true_gap = np.interp(gap["exposure"], doses, areas) - truth[9]
        errors = curve[LIMITS].to_numpy()[9] - truth[9], gap[LIMITS].to_numpy(float) - true_gap
        return np.vstack([*errors, [np.nan, -1 if inside else 1, 1]])

    # The truth depends on each data set's centiles, so `run` subtracts it.
    doses = np.linspace(3, 18, 61)
    areas = [area(hazard(population()[:LARGE], x)).mean() for x in doses]
    return run, dict.fromkeys(["RMST at the median", "third quartile less median", "band"])


def penalised(effect):
    noise = [f"v{i}" for i in range(98)]

    def run(random):
        data = cohort(random, effect)
        data = pd.concat(
            [data, pd.DataFrame(random.normal(size=(SIZE, len(noise))), columns=noise)], axis=1
        )
        call = COHORT | {"confounders": ["x", "z", *noise], "censoring_covariates": None}
        return picked(
            jaxsurv.rmst(data, **call, method="doubly_robust", penalty="lasso"), term="difference"
        )

    return run, {"difference": gain(population(), effect).mean()}


CELLS = {
    "target rows, weighting": transported(False),
    "target means, entropy balancing": transported(True, balancing="entropy"),
    "effect modification": modified,
    "time in state": in_states,
    "sequential trials, per protocol": trials("per_protocol"),
    "sequential trials, intention to treat": trials("intention_to_treat"),
    "lifetime by dose": by_dose,
    "lasso, 100 columns": penalised,
}


def main(data_sets=1000, pattern=""):
    print(
        "| Analysis | Design | Estimate | Truth | Bias (Monte Carlo error) | Coverage, % | Warned, % |"
    )
    print("|---|---|---|--:|--:|--:|--:|")
    for name in (x for x in CELLS if re.search(pattern, x)):
        for number, (design, effect) in enumerate(EFFECTS.items()):
            (run, truths), found, warned = CELLS[name](effect), [], 0
            for seed in range(int(data_sets)):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", jaxsurv.JaxsurvWarning)
                    found.append(run(np.random.default_rng([seed, number])))
                # A null dose-response curve rightly warns that it has no optimum.
                warned += any("optimum" not in str(x.message) for x in caught)
            for (term, truth), own in zip(
                truths.items(), np.transpose(found, (1, 2, 0)), strict=True
            ):
                errors, low, high = own - (truth or 0)
                bias = f"{errors.mean():.4f} ({errors.std() / len(errors) ** 0.5:.4f})" * bool(
                    np.isfinite(errors).all()
                )
                cells = [name, design, term, "" if truth is None else f"{truth:.3f}", bias]
                cells += [
                    f"{100 * np.mean((low <= 0) & (high >= 0)):.1f}",
                    f"{100 * warned / len(errors):.1f}",
                ]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
