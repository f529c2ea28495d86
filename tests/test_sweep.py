"""A seeded handful of the sweep's worlds, and that the sweep can see a fault."""

from dataclasses import replace

import pytest

import jaxsurv
from scripts.sweep import verdicts, worlds
from tests.properties.cases import NOT_ANALYSES


def first(name, *features, without=()):
    """The first world of an analysis that has those features and one data set of 4,000 people or so."""
    found = (
        worlds.world(seed) for seed in range(10 * worlds.ROUND) if worlds.name_of(seed) == name
    )
    return next(
        x
        for x in found
        if set(features) <= set(x.features)
        and x.data_sets == 1
        and x.size < 20_000
        and not x.features.keys() & without
    )


def test_the_sweep_has_worlds_for_every_analysis():
    assert set(jaxsurv.__all__) - NOT_ANALYSES <= set(worlds.ANALYSES)


@pytest.mark.parametrize(
    "wanted",
    [
        ("rmst", "late_entry"),
        ("logrank", "stratum", "gaps"),
        ("hazard_ratio", "subgroup", "weights"),
        ("cox", "matched"),
        ("net_survival", "period"),
        ("marginal_structural", "subgroup", "lags"),
    ],
    ids=" ".join,
)
def test_the_null_is_met(wanted):
    record = verdicts.verdict(first(*wanted))
    assert not verdicts.failed(record), record
    assert abs(record["first"][0]) < 3


def test_a_call_without_its_confounders_fails_and_is_printed_as_a_script():
    world = first("hazard_ratio", without=("matched", "gaps"))
    unadjusted = {name: world.arguments[name] for name in ("time", "event", "exposure")}
    record = verdicts.verdict(replace(world, arguments=unadjusted))
    assert verdicts.failed(record)
    assert f"world({world.seed})" in record["script"]
    compile(record["script"], "script", "exec")
