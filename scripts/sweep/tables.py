"""Tables in which the exposure does nothing, or patients die as their life table says.

Each function takes a random generator, a number of people and a world's features.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

PERIODS = 4
FORMULAS = {"linear": "x + z", "square": "x + I(x**2) + z", "product": "x * z", "binary": "z"}


def _frailty(shape, x, z):
    return {
        "linear": 0.7 * x + 0.5 * z - 0.25,
        "square": 0.7 * x**2 - 0.6 + 0.3 * z,
        "product": 0.9 * x * (2 * z - 1),
        "binary": z - 0.5,
    }[shape]


def _pull(role, column, on):
    """The effect of a 0/1 `column` on "treatment" or "death", if its `role` is that or "both"."""
    return 1.2 * (column - 0.5) * (role in (on, "both"))


def cohort(random, size, world):
    """One row for each person, with times in years."""
    count = 4 * size
    stratum, subgroup, z = random.integers(0, 2, (3, count))
    x = np.clip(random.normal(size=count), -2, 2) - (stratum - 0.5) * bool(world.get("stratum"))
    frailty, cluster = _frailty(world["shape"], x, z), np.arange(count) // 10
    to_treat, to_die = (
        _pull(world.get("stratum"), stratum, on) + _pull(world.get("subgroup"), subgroup, on)
        for on in ("treatment", "death")
    )
    if world.get("clusters"):
        to_treat, to_die = (
            each + 0.4 * random.normal(size=count)[cluster] for each in (to_treat, to_die)
        )
    odds = (frailty + to_treat) * world["confounded"]
    exposure = np.argmax(
        np.outer(odds, np.linspace(0, 1, world["groups"]))
        + random.gumbel(size=(count, world["groups"])),
        1,
    )
    pair = np.arange(count) // 2
    if world.get("matched"):
        exposure, to_die = np.arange(count) % 2, to_die + random.normal(size=count)[pair]
    spread = np.where(z, 17, 12) if world.get("spread") else 14
    dose = 130 + 3 * odds + spread * random.normal(size=count)
    life = 7 * (random.exponential(size=count) / np.exp(frailty + to_die)) ** (1 / world["weibull"])
    entry = np.maximum(random.uniform(-2, 2, count), 0) * bool(world.get("late_entry"))
    end = entry + random.exponential(18 * np.exp(-0.6 * x * bool(world.get("informative"))))
    end = np.minimum(end, 8 if world["closing"] else 40)
    if step := world["ties"]:
        life, end, entry = (np.ceil(each / step) * step for each in (life, end, entry))
    dead = life <= end
    chance = np.where(dead | (exposure > 0), 1, 0.5) if world.get("weights") else np.ones(count)
    table = pd.DataFrame(
        {
            "time": np.minimum(life, end),
            "dead": 1 * dead,
            "cause": dead * (1 + (random.random(count) < 0.35)),
            "entry": entry,
            "a": exposure,
            "dose": dose,
            "x": x,
            "z": z,
            "s": stratum,
            "g": subgroup,
            "rare": subgroup * random.integers(0, 2, count),
            "noise": random.normal(size=count),
            "pair": pair,
            "site": cluster,
            "region": cluster % 5,
            "w": 1 / chance,
        }
    )
    if world.get("gaps"):
        table["x"] = table["x"].mask(
            random.random(count) < 0.25 + 0.15 * dead + 0.1 * (exposure > 0)
        )
    kept = (table["time"] > entry) & (random.random(count) < chance)
    return table[kept].head(size).reset_index(drop=True)


def _rate(age, year, male):
    return np.minimum(
        np.exp(-10 + 0.09 * np.minimum(age, 109) + 0.4 * male - 0.02 * (year - 2000)), 0.8
    )


def life_table():
    """Mortality that rises with age, and falls by 2% a year."""
    age, year, male = (x.ravel() for x in np.meshgrid(range(110), range(1970, 2041), [0, 1]))
    sex = np.where(male, "male", "female")
    return pd.DataFrame({"age": age, "year": year, "sex": sex, "rate": _rate(age, year, male)})


def registry(random, size, world):
    """Patients who are followed until 2010. Unless the world has an `excess`, they are not ill."""
    count, step = 3 * size, 0.1
    date = random.uniform(1990, 2010 if world["closing"] else 1998, count)
    male, group = random.integers(0, 2, (2, count))
    drift = 0.4 * (date - 2000) * world["ageing"] + 6 * group * world["older_group"]
    age = np.clip(random.normal(62, 11, count) + drift, 20, 84)
    since = np.arange(0, 12, step)[:, None] + step / 2
    hazard = _rate(np.floor(age + since), np.floor(date + since), male) + world["excess"]
    left = random.exponential(size=count) - step * (np.cumsum(hazard, axis=0) - hazard)
    life = np.sum(np.clip(left / hazard, 0, step), axis=0)
    end = np.minimum(2010 - date, 11)
    if world.get("informative"):
        end = np.minimum(end, random.exponential(25 * np.exp(-0.04 * (age - 62))))
    entry = np.maximum(1996 - date, 0) * bool(world.get("late_entry"))
    table = pd.DataFrame(
        {
            "time": np.minimum(life, end),
            "dead": 1 * (life < end),
            "entry": entry,
            "age": age,
            "date": date,
            "sex": np.where(male, "male", "female"),
            "a": group,
            "w": random.uniform(1, 3, count),
            "site": np.arange(count) // 10,
        }
    )
    return table[table["time"] > entry].head(size).reset_index(drop=True)


def periods(random, size, world):
    """Person-periods in which a marker drives both death and a drug that does nothing."""
    marker, group, rows = random.normal(size=size), random.integers(0, 2, size), []
    drug, followed = np.zeros(size, bool), np.ones(size, bool)
    to_treat, to_die = (_pull(world.get("subgroup"), group, on) for on in ("treatment", "death"))
    for period in range(-2 * bool(world.get("prevalent")), PERIODS):
        marker = 0.8 * marker + 0.6 * random.normal(size=size)
        starts = random.random(size) < expit(-1 + 0.7 * marker + to_treat)
        stopping = {"never": 0, "rarely": 0.003, "often": expit(-1 - 0.5 * marker)}[
            world["stopping"]
        ]
        drug = np.where(drug, random.random(size) >= stopping, starts)
        dead = (random.random(size) < expit(-2.4 + 0.9 * marker + to_die)) & (period >= 0)
        columns = {
            "id": range(size),
            "period": period,
            "marker": marker,
            "drug": 1 * drug,
            "g": group,
        }
        rows.append(pd.DataFrame({**columns, "dead": 1 * dead})[followed])
        lost = random.random(size) < expit(-3 + 0.7 * marker) * bool(world.get("informative"))
        followed &= ~dead & ~(lost & (period >= 0))
    table = pd.concat(rows).sort_values(["id", "period"], ignore_index=True)
    return table.assign(w=1.0 + table["id"] % 3, site=table["id"] // 10)


def waiting_list(random, size, world):
    """A row for each patient, with times in weeks, and a transplant that does nothing."""
    x, group = random.normal(size=size), random.integers(0, 2, size)
    to_treat, to_die = (_pull(world.get("subgroup"), group, on) for on in ("treatment", "death"))
    life, offer = (
        np.round(random.exponential(mean / np.exp(0.5 * x + pull)), 1) + 0.1
        for mean, pull in ((30, to_die), (35, to_treat))
    )
    listed = np.round(random.uniform(0, 60, size))
    end = np.minimum(life, 90 - listed)
    columns = {"id": range(size), "x": x, "g": group, "listed": listed, "time": end}
    return pd.DataFrame(
        {**columns, "dead": 1 * (life <= end), "offer": np.where(offer < end, offer, np.nan)}
    )
