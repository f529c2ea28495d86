"""Life lost is measured against the same calendar as the one that was observed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import JaxsurvWarning
from scripts.sweep import tables
from tests.support import row

WORLD = {"closing": True, "ageing": True, "older_group": False, "excess": 0}
GIVEN = {"time": "time", "event": "dead", "age": "age", "date": "date", "time_unit": "years"}
GIVEN["life_table"] = jaxsurv.life_table(tables.life_table())


@cache
def registry(size, **features):
    return tables.registry(np.random.default_rng(0), size, WORLD | features)


@pytest.mark.parametrize(
    ("more", "change"),
    [
        ({}, lambda x: x.assign(time=x["time"].mask(x.index == x["date"].idxmax(), 15))),
        (
            {"censoring_covariates": "age"},
            lambda x: x.assign(time=x["time"] * (1 - x["w"] * (1 - x["dead"]) / 300)),
        ),
        ({"period": (2007, 2009)}, lambda x: x),
        ({"period": (2007, 2009)}, lambda x: x[x["date"] + x["time"] > 2007]),
    ],
    ids=["one late exit", "a blurred closing date", "a period", "survivors alone"],
)
@pytest.mark.filterwarnings("ignore:Nearly all who resemble|The life table")
def test_the_life_tables_own_population_loses_nothing(more, change):
    found = jaxsurv.life_lost(change(registry(40_000)), **GIVEN, tau=10, **more)
    lost = row(found, "life_lost")
    assert abs(lost["estimate"]) < 2.5 * lost["std_error"]
    assert "Hakulinen" in found.inference


def test_the_expected_mean_of_a_steady_population_does_not_depend_on_the_window():
    data = registry(600, excess=0.3).assign(age=60.0, count=lambda x: 1 + x.index % 2)
    given = GIVEN | {"life_table": pd.DataFrame({"age": range(110), "rate": 0.05}), "tau": 3}
    found = jaxsurv.life_lost(data, **given, period=(2000, 2009), counts="count")
    assert_allclose(row(found, "rmst_expected")["estimate"], -np.expm1(-0.15) / 0.05, 1e-9)


def test_a_thin_age_class_is_warned_of():
    data = registry(600, excess=0.1, ageing=False)
    data = data[(data["age"] >= 50) | (data.index % 20 == 0)]
    with pytest.warns(JaxsurvWarning, match=r"age class 20\+ has only \d patients but 30%"):
        jaxsurv.net_survival(data, **GIVEN, at=1, standardise={20: 30, 50: 70})
