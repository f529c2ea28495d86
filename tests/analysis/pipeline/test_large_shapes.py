"""The forms that large data get must give the numbers of the plain ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.analysis.pipeline import fitting, joining
from jaxsurv.estimators.longitudinal.on_treated import layout
from tests.support import REFERENCE, draw

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
CALL = {"time": "time", "event": "event", "exposure": "arm", "tau": 8}


@pytest.mark.filterwarnings("ignore:Weighting does not balance", "ignore:.*rests on few people")
@pytest.mark.parametrize("function", [jaxsurv.rmst, jaxsurv.rmtl])
@pytest.mark.parametrize("more", [{}, {"confounders": "x + z", "truncate": 0.02, "entry": "entry"}])
def test_a_frequency_table_in_bundles_is_the_one_spelt_out(function, more, monkeypatch):
    data = draw(2, 400, groups=3, entry=True).assign(n=np.resize([1, 4, 7], 400))
    spelt = function(data, **CALL, **more, counts="n")
    monkeypatch.setattr(joining, "_MOST_SPELT_OUT", 100)
    monkeypatch.setattr(joining, "_BUNDLES", 500)
    bundled = function(data, **CALL, **more, counts="n")
    assert_allclose(bundled.summary()[NUMBERS], spelt.summary()[NUMBERS], rtol=1e-7)
    assert bundled.inference == spelt.inference
    assert_allclose(bundled.influence(), spelt.influence(), atol=1e-9)
    for name in {"groups", "weights", "baseline", "balance", "equality"} & set(spelt.diagnostics):
        pd.testing.assert_frame_equal(bundled.diagnostics[name], spelt.diagnostics[name])
    with pytest.raises(jaxsurv.InputError, match="no single subjects"):
        bundled.fragility()


@pytest.mark.parametrize("more", [{}, {"strata": "site", "cap": 3}])
def test_a_waiting_list_without_cells_gives_the_same(more, monkeypatch):
    rows = pd.read_csv(REFERENCE / "data" / "waiting_list.csv").assign(site=lambda x: x["id"] % 2)
    names = {"subject": "id", "entry": "start", "time": "stop", "event": "dead", "date": "date"}
    given = names | {"treatment": "treated", "eligible": "eligible", "covariates": "x0 + x1"}
    given |= {"spacing": 60, "tau": 100, **more}
    expected = jaxsurv.effect_on_treated(rows, **given).summary()
    monkeypatch.setattr(layout, "_FEW_CELLS", 0)
    monkeypatch.setattr(layout, "_CELLS_EACH", 0)
    assert_allclose(jaxsurv.effect_on_treated(rows, **given).summary()[NUMBERS], expected[NUMBERS])


def test_too_many_columns_are_refused_before_they_are_made():
    data = draw(1, 2000).assign(g=np.arange(2000) % 40, h=np.arange(2000) // 50)
    with pytest.raises(jaxsurv.InputError, match="at least 1,521 columns"):
        jaxsurv.rmst(data, **CALL, confounders="C(g) * C(h)")


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 GB")])
def test_running_out_of_memory_says_what_to_reduce(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(fitting, "_full_sample", fail)
    with pytest.raises(jaxsurv.JaxsurvError, match=r"Memory ran out.*`tau`"):
        jaxsurv.rmst(draw(1), **CALL)
