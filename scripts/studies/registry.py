"""Bias and coverage of period and flexible-model net survival, in a registry whose truth is known.

Run `python scripts/studies/registry.py [DATA SETS]`. It prints the table of docs/validation.md.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv.core.life_table import Population

PATIENTS, AT = 3000, np.array([1.0, 5.0])
TABLE = jaxsurv.life_table("slovenia")
GIVEN = {
    "time": "time",
    "event": "dead",
    "age": "age",
    "date": "date",
    "time_unit": "years",
    "life_table": TABLE,
}


def risk(age: np.ndarray) -> np.ndarray:
    """The cumulative excess hazard is this times 0.3 log(1 + 2 t), which is no spline in log time."""
    return 0.3 * np.exp(0.025 * (age - 65))


def registry(seed: int, draw=jax.jit(Population.draw_deaths)) -> pd.DataFrame:  # noqa: B008
    random = np.random.default_rng(seed)
    age, date = random.uniform([[45], [2000]], [[85], [2010]], (2, PATIENTS))
    sex = random.integers(0, 2, PATIENTS)
    with jax.enable_x64(True):
        other = np.asarray(draw(Population(TABLE, age, date, sex), jax.random.key(seed)))
    death = np.minimum(other, np.expm1(random.exponential(size=PATIENTS) / risk(age)) / 2)
    columns = {"time": np.minimum(death, 2010 - date), "dead": death < 2010 - date}
    return pd.DataFrame({**columns, "age": age, "date": date, "sex": np.ravel(TABLE.strata)[sex]})


def estimates(data: pd.DataFrame) -> dict[str, pd.DataFrame]:
    def standardised(**more) -> pd.DataFrame:
        model = jaxsurv.flexible_parametric(data, **GIVEN, covariates="age", **more)
        return model.predict(at=AT, others="average")

    window = {"period": (2007, 2009)}
    return {
        "period Pohar Perme": jaxsurv.net_survival(data, **GIVEN, **window, at=AT).summary(),
        "standardised flexible model": standardised(),
        "the same in the period": standardised(**window),
    }


def main(count: int) -> None:
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    truth = np.mean((1 + 2 * AT[:, None]) ** -risk(np.linspace(45, 85, 4001)), axis=1)
    found = []
    for seed in range(count):
        try:
            found += [
                x.assign(method=name, truth=truth) for name, x in estimates(registry(seed)).items()
            ]
        except jaxsurv.FitError as error:
            print(seed, error, file=sys.stderr)
    for (method, time), rows in pd.concat(found).groupby(["method", "time"], sort=False):
        error, covered = (
            rows["estimate"] - rows["truth"],
            rows.eval("conf_low <= truth <= conf_high"),
        )
        bias = f"{100 * error.mean():.3f} ({100 * error.sem():.3f})"
        print(
            f"| {method} | {time:g} | {100 * rows['truth'].mean():.1f} | {bias} | "
            f"{100 * covered.mean():.1f} |"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
