"""Print why weighted intervals fall short with 5% exposed, for docs/studies.md."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsurv.estimators import Weighting
from jaxsurv.estimators.nuisance.weighting import balance
from jaxsurv.simulation.designs import conner_rmst

SETS = 2000
STUDY = conner_rmst.study()
METHOD = STUDY.methods["ipw_km"]


def row(hazards: str, n: int) -> list[str]:
    scenario = {"hazards": hazards, "n": n, "effect": 1.5, "exposed": 0.05}
    scenario |= STUDY.derive(scenario)

    def one(key):
        data = STUDY.generate(key, scenario)
        weight = balance(METHOD.prepare(data, scenario), jnp.ones(n), Weighting()).weight
        weight *= data["exposure"]
        return METHOD(key, data, scenario)["difference"], weight.sum() ** 2 / (weight @ weight)

    keys = jax.random.split(jax.random.key(0), SETS)
    found, size = jax.device_get(jax.jit(lambda keys: jax.lax.map(one, keys))(keys))
    used = np.isfinite(found.estimate)
    error = (found.estimate - STUDY.truth(scenario))[used]
    margin = (stats.t.ppf(0.975, found.df) * found.spread)[used]
    centred = np.abs(error - np.median(error)) <= margin
    shares = [np.abs(error) <= margin, error < -margin, error > margin, centred]
    figures = [f"{np.median(size[used]):.0f}", f"{np.median(error) / error.std():.2f}"]
    return [hazards, str(n), *figures, *(f"{100 * each.mean():.1f}" for each in shares)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    names = ["hazards", "n", "effective exposed", "median error / SD", "coverage"]
    names += ["too low", "too high", "coverage without the median error"]
    cases = [("proportional", 500), ("proportional", 1000), ("early", 500)]
    for cells in (names, ["---"] * len(names), *(row(*case) for case in cases)):
        print(f"| {' | '.join(cells)} |")
