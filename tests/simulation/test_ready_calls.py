"""The ready studies' methods give the numbers of the public calls that they stand for."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.simulation import data_set, ready_study, run_study
from jaxsurv.simulation.calls import flat_columns

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
FIELDS = ["estimate", "std_error", "conf_low", "conf_high"]
COLUMNS = {"time": "time", "event": "event", "exposure": "exposure"}


def first(name, method, **scenario):
    """A study's estimates from its first data set, by term, and that data set as a table."""
    study = ready_study(name).select([method], **scenario)
    table = pd.DataFrame(flat_columns(data_set(study)))
    return run_study(study, replicates=2).estimates().query("replicate == 0").set_index(
        "term"
    ), table


def same(rows, result, scale=1):
    expected = result.summary().query("term == 'difference'")
    # Some methods take the hazard at fewer nodes in a study.
    assert_allclose(rows[FIELDS], scale * expected[FIELDS], 0, 0.01 * rows["std_error"].min())


@pytest.mark.parametrize("method", ready_study("lee-rmst").methods)
def test_lee(method):
    rows, table = first("lee-rmst", method, exposed=0.5, censored=0.3)
    given = COLUMNS | {"confounders": "confounders0 + confounders1", "tau": [1, 3]}
    same(rows, jaxsurv.rmst(table, **given, method=method))


@pytest.mark.parametrize(
    "method, options",
    {
        "ipw_km": {},
        "ipw_km_uncorrected": {"small_sample": False},
        "ipw_km_classic": {"variance": "classic"},
        "pseudo": {"method": "pseudo", "outcome_covariates": "x1 + x3 + x5 + x6 + x7 + x8 + x9"},
        "ipcw": {"method": "ipcw", "outcome_covariates": "x1 + x3 + x5 + x6 + x7 + x8 + x9"},
    }.items(),
)
def test_conner(method, options):
    rows, table = first("conner-rmst", method, hazards="crossing", n=500, effect=1.5, exposed=0.3)
    given = COLUMNS | {"confounders": [f"x{i}" for i in range(7)], "tau": 10}
    same(rows, jaxsurv.rmst(table.assign(event=1), **given, **options))


@pytest.mark.parametrize("variance", ["influence", "classic"])
def test_conners_time_lost(variance):
    rows, table = first(
        "conner-rmtl", variance, hazards="crossing", n=500, exposed=0.5, censored=0.25
    )
    given = COLUMNS | {"confounders": [f"x{i}" for i in range(5)], "tau": 1, "cause": 1}
    same(rows, jaxsurv.rmtl(table, **given, variance=variance), 365)


@pytest.mark.parametrize(
    "method, design, options",
    [
        ("ipw_km", "clusters", {"cluster": "cluster"}),
        ("ipw_cox", "together", {"entry": "entry"}),
        ("g_computation", "late entry", {"entry": "entry"}),
        ("doubly_robust", "informative loss", {}),
        ("ipcw", "closing date", {"outcome_model": "by_group"}),
    ],
)
def test_broken_side_assumptions(method, design, options):
    rows, table = first("assumptions", method, design=design, ratio=0.7)
    table = table[table["weight"] > 0].assign(event=lambda x: x["cause"] > 0)
    given = COLUMNS | {"confounders": "confounders0 + confounders1", "tau": 5, **options}
    if design not in ("clusters", "late entry"):
        given |= {"censoring_covariates": given["confounders"], "administrative": "closed"}
    same(rows.loc[["rmst difference"]], jaxsurv.rmst(table, **given, method=method))
