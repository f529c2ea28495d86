"""Planned power and size beside the formula for an unadjusted trial.

Run `python -m scripts.studies.planning`.
"""

from scipy import stats

from jaxsurv import simulation
from tests.simulation.test_planning import TAU, standardised_effect, trial

if __name__ == "__main__":
    plan = simulation.power(
        trial, tau=TAU, sizes=[200, 400, 900], effects=[0.65, 0.75, 1], replicates=20_000
    )
    z, table = stats.norm.ppf(0.975), plan.summary().dropna(subset="estimate")
    table["formula"] = [
        stats.norm.cdf([x * row.size**0.5 - z, -x * row.size**0.5 - z]).sum()
        if row.term == "power"
        else ((z + stats.norm.ppf(0.8)) / x) ** 2
        for row, x in zip(
            table.itertuples(), map(standardised_effect, table["effect"]), strict=True
        )
    ]
    print(table.drop(columns="p_value").round(4).to_string(index=False))
