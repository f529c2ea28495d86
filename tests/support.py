"""Slow, plain versions of the estimators, random data, and checks that every estimator must pass."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.execution.compiling import compiled
from jaxsurv.inference import influence

REFERENCE = Path(__file__).parent / "reference"
GBSG = {"time": "rfstime", "event": "status", "exposure": "hormon"}
CONFOUNDERS = "age + meno + size + grade + nodes + pgr + er"
COLUMNS = {"time": "time", "event": "event", "exposure": "arm"}


def reference_data(name):
    return pd.read_csv(REFERENCE / "data" / f"{name}.csv")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def row(result, term, **where):
    table = result.summary()
    table = table[table["term"] == term]
    for name, value in where.items():
        table = table[table[name] == value]
    assert len(table) == 1
    return table.iloc[0]


def draw(seed, n=120, groups=2, ties=True, entry=False):
    """A confounded cohort, with heavy ties unless asked otherwise."""
    random = np.random.default_rng(seed)
    x, z = random.normal(size=n), random.integers(0, 2, n)
    arm = np.argmax(
        np.outer(0.6 * x + 0.4 * z, np.arange(groups)) + random.gumbel(size=(n, groups)), 1
    )
    death = random.exponential(8 * np.exp(0.3 * arm - 0.5 * x + 0.3 * z))
    loss = random.exponential(20, n)
    time = np.minimum(death, loss)
    time = np.ceil(time) if ties else time
    data = pd.DataFrame(
        {"time": time, "event": (death < loss).astype(int), "arm": arm, "x": x, "z": z}
    )
    if entry:
        start = time * random.uniform(size=n) * (random.uniform(size=n) < 0.5)
        data["entry"] = np.floor(start) if ties else start
    return data


def plain_curve(time, event, weight, entry=None):
    """Kaplan-Meier by its definition: event times and the survival just after each."""
    time, event, weight = (np.asarray(x, float) for x in (time, event, weight))
    entry = np.full(len(time), -1.0) if entry is None else np.asarray(entry)
    times = np.unique(time[(event != 0) & (weight > 0)])
    deaths = np.array([weight[(time == t) & (event != 0)].sum() for t in times])
    at_risk = np.array([weight[(entry < t) & (time >= t)].sum() for t in times])
    return times, np.cumprod(1 - deaths / at_risk)


def plain_area(times, curve, tau, initial=1):
    return np.diff([0, *np.minimum(times, tau), tau]) @ np.append(initial, curve)


def plain_rmst(time, event, weight, tau, entry=None):
    return plain_area(*plain_curve(time, event, weight, entry), tau)


def plain_propensity(design, arm, weight):
    """Multinomial probabilities by plain Newton steps in NumPy."""
    x = np.column_stack([np.ones(len(arm)), design])
    y = np.eye(arm.max() + 1)[arm][:, 1:]
    beta = np.zeros((y.shape[1], x.shape[1]))
    for _ in range(25):
        odds = np.exp(x @ beta.T)
        p = odds / (1 + odds.sum(axis=1, keepdims=True))
        spread = p[:, :, None] * (np.eye(y.shape[1]) - p[:, None, :])
        hessian = np.einsum("n,nab,ni,nj->aibj", weight, spread, x, x).reshape(beta.size, -1)
        beta += np.linalg.solve(hessian, (((y - p).T * weight) @ x).ravel()).reshape(beta.shape)
    return np.column_stack([1 - p.sum(axis=1), p])


def check_influence(estimator, data, weight, rows=(0, 1, 2, 3, 4), tolerance=1e-5):
    """Influence values equal central differences in the case weights."""
    values = np.asarray(compiled(influence, estimator)(data, weight).values)
    assert np.abs(values).max() > 0
    for i in rows:
        step = 1e-4 * weight * (np.arange(len(weight)) == i)
        up, down = (evaluate(estimator, data, weight + s).value for s in (step, -step))
        slope = np.ravel(up - down) / 2e-4
        assert_allclose(values[:, i], slope, atol=tolerance * np.abs(values).max())


def check_case_weights(estimator, prepare, data, seed=0, repeats=True):
    """Integer weights equal repeated rows, and row order and padding change nothing.

    Every variant has the same number of rows, so one compiled program serves them all.
    """
    random = np.random.default_rng(seed)
    counts = random.multinomial(len(data), np.full(len(data), 1 / len(data)))
    weight = counts.astype(float)

    def value(rows, weight):
        found = evaluate(estimator, prepare(rows), weight).value
        assert np.isfinite(found).all()
        return found

    expected = value(data, weight)
    if repeats:
        assert_allclose(
            value(data.loc[data.index.repeat(counts)], np.ones(len(data))), expected, 1e-7
        )
    order = random.permutation(len(data))
    assert_allclose(value(data.iloc[order], weight[order]), expected, 1e-7)
    others = np.where(counts > 0, np.arange(len(data)), order)
    assert_allclose(value(data.iloc[others], weight), expected, 1e-7)


def check_traced(estimator, prepare, data):
    """Preparing the data inside compiled code gives what preparing it on the host does."""
    columns = {name: data[name].to_numpy() for name in data}
    weight = np.ones(len(data))
    traced = jax.jit(lambda columns: estimator(prepare(columns), weight).value)(columns)
    assert_allclose(traced, evaluate(estimator, prepare(columns), weight).value, 1e-9)


def plain_measure(time, cause, weight, at, measure, entry=None):
    """Aalen-Johansen by its definition: the `measure` for cause 1 at each time in `at`."""
    entry = np.full(len(time), -1.0) if entry is None else entry
    alive, lost = 1.0, np.zeros(len(at))
    for t in np.unique(time[(cause != 0) & (weight > 0)]):
        at_risk = weight[(entry < t) & (time >= t)].sum()
        size = np.maximum(at - t, 0) if measure in ("rmst", "rmtl") else at >= t
        lost += alive * weight[(time == t) & (cause == 1)].sum() / at_risk * size
        alive *= 1 - weight[(time == t) & (cause != 0)].sum() / at_risk
    return {"rmst": at - lost, "survival": 1 - lost}.get(measure, lost)
