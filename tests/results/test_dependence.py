"""Covariances, functions of results, and fragility, against refits and sums by hand."""

import gc
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.results import origins
from tests.support import draw, row

DATA = draw(4, 300).assign(half=lambda x: x.index % 2, site=lambda x: x.index // 3)
DATA = DATA.set_axis([f"p{x}" for x in range(300)])
CALL = {"time": "time", "event": "event", "exposure": "arm", "confounders": "x + z"}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def rmst(data=DATA, tau=8, **more):
    return jaxsurv.rmst(data, **CALL, tau=tau, **more)


def test_a_derived_ratio_is_the_ratio_of_the_summary():
    result = rmst()
    found = jaxsurv.derive(lambda x: {"ratio": x[1] / x[0]}, result, scale="log")
    assert_allclose(found.summary()[NUMBERS], result.summary()[NUMBERS][3:], rtol=1e-6)


def test_results_on_the_same_people_are_dependent():
    both = rmst(tau=[4, 8]).covariance().filter(like="difference").filter(like="difference", axis=0)
    early, late = rmst(tau=4), rmst(DATA.iloc[::-1])

    def change(one, other):
        return {"change": other[2] - one[2]}

    found = jaxsurv.derive(change, early, late).summary()["std_error"].item()
    assert found**2 == pytest.approx(np.array([-1, 1]) @ both @ [-1, 1], rel=1e-6)
    apart = jaxsurv.derive(change, early, late, independent=True).summary()["std_error"].item()
    assert apart**2 == pytest.approx(np.trace(both), rel=1e-6)
    with pytest.raises(jaxsurv.InputError, match="same labels but other values"):
        jaxsurv.derive(change, early, rmst(draw(5, 300).set_axis(DATA.index)))


def test_subgroups_are_independent_unless_they_share_clusters_or_people():
    names = ["difference[subgroup=0]", "difference[subgroup=1]"]
    assert rmst(by="half").covariance().loc[names[0], names[1]] == 0
    clustered = rmst(by="half", cluster="site")
    sums = clustered.influence()[names].groupby(DATA["site"]).sum()
    assert_allclose(clustered.covariance().loc[names, names], sums.T @ sums)
    twice = pd.concat([DATA.assign(PARAMCD=x, USUBJID=DATA.index) for x in ("OS", "PFS")])
    endpoints = rmst(twice, by="PARAMCD")
    own = endpoints.covariance().filter(like="difference").filter(like="difference", axis=0)
    assert_allclose(own, own.iloc[0, 0])
    assert "interaction" not in endpoints.diagnostics


def test_fragility_is_confirmed_by_the_call_without_those_rows():
    result = rmst()
    before, found = row(result, "difference"), result.fragility("difference").set_index("change")
    for change, own in found.iterrows():
        after, short = (
            row(rmst(DATA.drop(rows)), "difference") for rows in (own["rows"], own["rows"][:-1])
        )
        assert_allclose(
            after[["estimate", "p_value"]].tolist(), own[["estimate", "p_value"]].tolist()
        )
        if change == "sign":
            assert (
                after["estimate"] * before["estimate"] < 0 < short["estimate"] * before["estimate"]
            )
        else:
            assert (
                (after["p_value"] < 0.05) != (before["p_value"] < 0.05) == (short["p_value"] < 0.05)
            )
    assert "difference" in result.plot("influence").get_title("left")


def test_old_results_let_go_of_their_data(monkeypatch):
    old = rmst()
    covariance, model = old.covariance(), weakref.ref(origins.blocks_of(old._table)[0].part.model)
    monkeypatch.setattr(origins, "MOST_KEPT_BYTES", 1)
    assert rmst().influence().shape == (300, 4)
    gc.collect()
    assert model() is None
    assert_allclose(old.covariance(), covariance)
    with pytest.raises(jaxsurv.InputError, match="let go of its data"):
        old.influence()


def test_a_result_stored_in_format_3_keeps_its_covariance():
    stored = jaxsurv.load_result(Path(__file__).parent / "stored" / "format-3.json")
    found = jaxsurv.derive(lambda x: {"difference": x[1] - x[0]}, stored).summary()
    assert_allclose(found["std_error"], row(stored, "difference")["std_error"], rtol=1e-6)
    assert found["estimate"].item() == pytest.approx(138.8, abs=0.05)


def test_infer_takes_names_scales_and_nulls():
    def means(data, weight):
        return weight @ np.stack([DATA["event"], DATA["time"]], 1) / weight.sum()

    scale, null = {"share": "risk", "time": "log"}, {"time": 6}
    found = jaxsurv.infer(DATA[["x"]], means, names=["share", "time"], scale=scale, null=null)
    share, time = (row(found, x) for x in ("share", "time"))
    assert np.isnan(share["p_value"])
    assert time["conf_low"] * time["conf_high"] == pytest.approx(DATA["time"].mean() ** 2)
    assert (time["p_value"] < 0.05) == (not time["conf_low"] < 6 < time["conf_high"])
    with pytest.raises(jaxsurv.InputError, match="`small_sample` needs"):
        jaxsurv.infer(DATA[["x"]], means, small_sample=True)
    with pytest.raises(jaxsurv.InputError, match="whose keys name it"):
        jaxsurv.infer(DATA[["x"]], lambda d, w: {"z": w @ d["x"], "a": w.sum()}, names=["z", "a"])


def test_rows_that_only_look_paired_are_refused():
    def change(one, other):
        return {"change": other[2] - one[2]}

    trials = [draw(x, 300).assign(arm=np.arange(300) // 150) for x in (1, 2)]
    endpoints = pd.concat([DATA.assign(PARAMCD=x, USUBJID=DATA.index) for x in ("OS", "PFS")])
    apart = endpoints.reset_index(drop=True)
    stacked = pd.concat(trials)
    for pair, words in (
        (map(rmst, trials), "same labels but other values"),
        ((rmst(stacked), rmst(stacked, where="x > -1")), "repeated labels"),
        ((rmst(apart, where=f"PARAMCD={x}") for x in ("OS", "PFS")), "`cluster='USUBJID'`"),
    ):
        with pytest.raises(jaxsurv.InputError, match=words):
            jaxsurv.derive(change, *pair)
    both = [rmst(apart, where=f"PARAMCD={x}", cluster="USUBJID") for x in ("OS", "PFS")]
    assert jaxsurv.derive(change, *both).summary()["std_error"].item() < 1e-6


def test_a_saved_result_keeps_its_small_sample_correction(tmp_path):
    result = rmst(DATA.assign(site=np.arange(300) % 10), cluster="site")
    result.save(tmp_path / "result.json")
    found = jaxsurv.derive(lambda x: {"same": x[2]}, jaxsurv.load_result(tmp_path / "result.json"))
    assert_allclose(found.summary()[NUMBERS], result.summary()[NUMBERS][2:3], rtol=1e-6)
