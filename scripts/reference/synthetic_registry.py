"""Write the bundled synthetic registry. Run from the top of the repository.

The hazard is model M1 for white men in Nguyen (2023), section 2.2.2.3; ages follow her Table 1.3.
"""

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jaxsurv
from jaxsurv.core import Population, hinge

jax.config.update("jax_enable_x64", True)
random, rows, elapsed = np.random.default_rng(2023), 2000, np.arange(8)
age = np.clip(random.normal(72.5, 9.1, rows).round(), 30, 95)
date = pd.Timestamp("2000-01-01") + pd.to_timedelta(random.integers(0, 2555, rows), "D")
table = jaxsurv.life_table("us_race")
lines = Population(
    table, age, np.array(date.year + date.day_of_year / 365), table.strata.index(("male", "white"))
)
population = -np.expm1(-np.diff(lines.cumulative_hazard(np.arange(9.0)[:, None]), axis=0)).T
ratio = -5.24 + 0.11 * age - 0.14 * hinge(age, 60) - 0.10 * hinge(age, 74)
dies = random.uniform(size=population.shape) < expit(
    logit(population) + ratio[:, None] - 0.48 * elapsed
)
death = np.where(dies.any(axis=1), dies.argmax(axis=1) + random.uniform(size=rows), np.inf)
loss = random.uniform(1, 8, rows)
columns = {
    "years": np.minimum(death, loss).round(3),
    "dead": (death <= loss).astype(int),
    "age": age.astype(int),
}
registry = pd.DataFrame({**columns, "date": date, "sex": "male", "race": "white"})
registry.to_csv("jaxsurv/data/bundled/synthetic_registry.csv", index=False)
