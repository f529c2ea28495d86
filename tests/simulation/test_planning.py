import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurv
from jaxsurv import InputError, simulation
from tests.support import GBSG

RATE, LOSS, TAU = 0.2, 0.1, 5


def trial(key, size, ratio):
    keys, exposed = jax.random.split(key), jnp.arange(size) % 2
    death = simulation.weibull_times(keys[0], exposed * jnp.log(ratio), RATE)
    time, event = simulation.censor(death, simulation.weibull_times(keys[1], 0 * death, LOSS))
    return {"time": time, "event": event, "exposure": exposed}


def standardised_effect(ratio):
    """The difference over its standard error with one person, from ∫ (∫ S)² dΛ / (S G) in each arm."""

    def area(t, rate):
        return (np.exp(-rate * t) - np.exp(-rate * TAU)) / rate

    def variance(rate):
        return integrate.quad(
            lambda t: area(t, rate) ** 2 * rate * np.exp((rate + LOSS) * t), 0, TAU
        )[0]

    return (area(0, RATE * ratio) - area(0, RATE)) / np.sqrt(
        2 * (variance(RATE) + variance(RATE * ratio))
    )


def test_power_and_size_agree_with_the_formula_for_a_trial():
    result = simulation.power(
        trial, tau=TAU, sizes=[400, 900], effects=[0.65, 0.75], replicates=2000
    )
    table, z = result.summary(), stats.norm.ppf(0.975)
    for row in table.query("term == 'power'").itertuples():
        shift = standardised_effect(row.effect) * row.size**0.5
        assert row.estimate == pytest.approx(
            stats.norm.cdf([shift - z, -shift - z]).sum(), abs=3 * row.std_error
        )
    for row in table.query("term == 'size_needed'").itertuples():
        needed = ((z + stats.norm.ppf(0.8)) / standardised_effect(row.effect)) ** 2
        assert row.estimate == pytest.approx(needed, abs=3 * row.std_error)
        assert row.conf_low < row.estimate < row.conf_high < 1.15 * row.conf_low
    assert [result.plot(x).get_xlabel() for x in result.plots] == ["People", "Effect"]


def test_studies_like_a_pilot_have_its_errors_and_the_effect_asked_for(gbsg):
    given = GBSG | {"confounders": "age + log(nodes) + meno", "tau": 1826}
    result = simulation.power(gbsg, **given, sizes=686, effects=[0, 140], replicates=400)
    simulated, pilot = (
        result.diagnostics["simulated"],
        jaxsurv.rmst(gbsg, **given).summary().iloc[2],
    )
    assert simulated["difference"].tolist() == pytest.approx(
        [0, 140], abs=3 * pilot["std_error"] / 20
    )
    assert simulated["std_error"][1] == pytest.approx(pilot["std_error"], 0.08)
    assert result.summary()["estimate"][0] == pytest.approx(0.05, abs=0.03)
    assert "size_needed" in repr(result)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"effects": 900}, "cannot be reached"),
        ({"exposure": "grade"}, "two groups"),
        ({"exposure": None}, "need `exposure`"),
        ({"sizes": []}, "one or more"),
        ({"target": 80}, "such as 0.8"),
    ],
)
def test_bad_plans_are_refused(gbsg, more, message):
    with pytest.raises(InputError, match=message):
        simulation.power(gbsg, **GBSG | {"tau": 1826, "sizes": 100, "effects": 100} | more)


def test_a_horizon_that_no_simulated_study_reaches():
    def short(key, size, ratio):
        data = trial(key, size, ratio)
        return data | {
            "time": jnp.minimum(data["time"], 1),
            "event": data["event"] * (data["time"] < 1),
        }

    with pytest.raises(InputError, match="beyond the follow-up"):
        simulation.power(short, tau=TAU, sizes=50, effects=1, replicates=10)


def test_a_small_pilot_gives_no_power_to_find_nothing(gbsg):
    columns = {"time": "rfstime", "event": "status", "exposure": "hormon"}
    plan = simulation.power(
        gbsg[1::4],
        **columns,
        confounders="age + log(nodes) + pgr",
        tau=1200,
        sizes=6000,
        effects=0,
        replicates=200,
    )
    assert plan.summary()["estimate"][0] < 0.1
