"""Print the coverage table of docs/validation.md: no effect, 400 rows in few unequal clusters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsurv.analysis.pipeline.clusters import bootstrap_correction
from jaxsurv.core import risk_sets
from jaxsurv.estimators import DirectRegression, GComputation, IpwKaplanMeier, cohort, follow_up
from jaxsurv.estimators.regression.cox import CoxRegression, cox_data
from jaxsurv.inference import percentile_interval
from jaxsurv.simulation import Method

ROWS = 400
SETS = {8: 1000, 15: 1000, 40: 600}
BOOTSTRAP_SETS, REPLICATES = 500, 300


def generate(seed: int, clusters: int, within: bool) -> dict[str, np.ndarray]:
    rng = np.random.default_rng([seed, clusters])
    size = rng.lognormal(0, 0.6, clusters)
    others = rng.choice(clusters, ROWS - 2 * clusters, p=size / size.sum())
    site, x = np.r_[np.arange(clusters).repeat(2), others], rng.normal(size=ROWS)
    life = rng.exponential(1 / (0.15 * np.exp(0.5 * x + rng.normal(0, 0.6, clusters)[site])))
    end = rng.uniform(3, 15, ROWS)
    a = 1 * (rng.random(ROWS) < 1 / (1 + np.exp(-0.5 * x))) if within else site % 2
    return {"time": np.minimum(life, end), "event": life <= end, "x": x, "a": a, "cluster": site}


def data_sets(count: int, clusters: int, within: bool) -> dict[str, np.ndarray]:
    sets = [generate(seed, clusters, within) for seed in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *sets)


def as_cohort(data, _=None):
    outcome = data["time"], data["event"]
    return cohort(
        *outcome, data["a"], at=5.0, confounders=data["x"][:, None], rows=follow_up(*outcome)
    )


def as_cox(data, _):
    return cox_data(risk_sets(data["time"], data["event"]), jnp.stack([data["a"], data["x"]], 1))


def difference(value):
    return value[0, 1] - value[0, 0]


METHODS = {
    "`cox`": partial(Method, CoxRegression("breslow"), as_cox, lambda value: value[0]),
    "`ipw_km`": partial(Method, IpwKaplanMeier(), as_cohort, difference),
    "`pseudo`": partial(Method, DirectRegression(method="pseudo"), as_cohort, difference),
    "`g_computation`": partial(Method, GComputation(), as_cohort, difference),
}


def cell(corrected: np.ndarray, plain: np.ndarray) -> str:
    return f"{100 * corrected.mean():.1f} ({100 * plain.mean():.1f})"


def by_influence(method: Method) -> list[str]:
    run = jax.jit(partial(jax.lax.map, lambda data: method(None, data, {})["estimate"]))
    cells = []
    for within in (False, True):
        found = jax.device_get(run(data_sets(SETS[method.clusters], method.clusters, within)))
        size, margin = np.abs(found.estimate), stats.t.ppf(0.975, found.df) * found.spread
        cells.append(cell(size <= margin, size <= 1.96 * found.std_error))
    return cells


@jax.jit
def replicates(data, weights):
    arrays = as_cohort(data)
    blocks = weights.reshape(-1, 20, ROWS)
    return jax.lax.map(jax.vmap(lambda w: difference(IpwKaplanMeier()(arrays, w).value)), blocks)


def by_bootstrap(clusters: int) -> str:
    correction, covered = bootstrap_correction(clusters, None, False), []
    reach = correction.inflation**0.5 * stats.t.ppf(0.975, correction.df)
    rng = np.random.default_rng(clusters)
    for seed in range(BOOTSTRAP_SETS):
        data = generate(seed, clusters, False)
        counts = rng.multinomial(clusters, np.full(clusters, 1 / clusters), REPLICATES)
        draws = np.ravel(replicates(data, 1.0 * counts[:, data["cluster"]]))
        levels = 2 * stats.norm.cdf(reach) - 1, 0.95
        limits = [percentile_interval(draws[np.isfinite(draws)], level) for level in levels]
        covered.append([low <= 0 <= high for low, high in limits])
    return cell(*np.transpose(covered))


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    show("Analysis", "Exposure", *(f"{count} clusters" for count in SETS))
    show(*["---"] * 5)
    for name, method in METHODS.items():
        found = [by_influence(method(clusters=count)) for count in SETS]
        for exposure, cells in zip(("by cluster", "within"), zip(*found, strict=True), strict=True):
            show(name, exposure, *cells)
    show("`ipw_km`, bootstrap", "by cluster", *map(by_bootstrap, SETS))
