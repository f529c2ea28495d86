import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import FitError, InputError, JaxsurvWarning
from tests.support import reference

R = reference("cox")
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"], index=["first", "second"])
ROWS = {"time": "time", "event": "event", "entry": "entry", "weights": "w"}
MODEL = {**ROWS, "covariates": "x + g", "strata": "s", "offset": "o"}
# R's model-based variance reads weights as counts too, and takes the rows of a cluster as independent.
pytestmark = pytest.mark.filterwarnings(
    "ignore:This model's classic variance reads", "ignore:Column 'id' has 40 different values"
)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_fit_residuals_tests_and_predictions_match_r(ties):
    expected = R["fits"][ties]
    fit = jaxsurv.cox(DATA, **MODEL, ties=ties, variance="classic")
    assert fit.summary()["term"].tolist() == ["x", "g[T.b]", "g[T.c]"]
    assert_allclose(fit.summary()["estimate"], expected["coefficients"], 1e-8)
    assert_allclose(fit.summary()["std_error"], expected["classic"], 1e-8)
    robust = jaxsurv.cox(DATA, **MODEL, ties=ties, cluster="id")
    assert_allclose(robust.summary()["std_error"], expected["robust"], 1e-8)
    tests = robust.diagnostics["tests"]
    assert_allclose(tests["chi_square"], expected["tests"], 1e-8)
    assert_allclose(tests["log_likelihood"][0], expected["log_likelihood"])

    found = pickle.loads(pickle.dumps(fit)).diagnostics
    for name in ("martingale", "deviance"):
        assert_allclose(found["residuals"][name], expected[name], atol=1e-8)
    assert_allclose(found["score_residuals"], expected["score"], atol=1e-8)
    assert_allclose(found["dfbeta"], expected["dfbeta"], atol=1e-8)
    assert_allclose(found["schoenfeld_residuals"], expected["schoenfeld"], atol=1e-8)
    for transform, statistics in expected["zph"].items():
        table = jaxsurv.cox(DATA, **MODEL, ties=ties, variance="classic", time_transform=transform)
        assert_allclose(table.diagnostics["proportional_hazards"]["chi_square"], statistics, 1e-7)

    curves = fit.predict(NEW, at=R["at"])
    assert curves.index.tolist() == ["first"] * 4 + ["second"] * 4
    assert_allclose(curves["estimate"], expected["survival"], 1e-8)
    assert_allclose(curves["std_error"], expected["std_error"], 1e-7)
    assert_allclose(curves["conf_low"], expected["conf_low"], 1e-7)


def test_adjusted_curves_match_r():
    given = {**ROWS, "exposure": "g", "at": R["at"], "entry_weights": False}
    for method, confounders in (("ipw_cox", None), ("g_computation", "x")):
        table = jaxsurv.survival_curves(
            DATA, **given, confounders=confounders, method=method
        ).summary()
        assert_allclose(table["estimate"][:12], R[method], 1e-8)


def test_the_baseline_and_the_kinds_of_prediction_fit_together():
    fit = jaxsurv.cox(DATA, **MODEL, variance="classic")
    baseline = fit.diagnostics["baseline_hazard"].set_index(["stratum", "time"])[
        "cumulative_hazard"
    ]
    risk = np.exp(fit.predict(NEW, kind="linear_predictor")["estimate"].to_numpy())
    hazard = fit.predict(NEW, at=2, kind="cumulative_hazard")["estimate"]
    assert_allclose(hazard, baseline.xs(2, level="time") * risk)
    assert_allclose(fit.predict(NEW, at=2)["estimate"], np.exp(-hazard))
    assert len(fit.predict(at=[1, 2])) == 240


def test_robust_and_bootstrap_prediction_errors_agree(gbsg):
    given = {"time": "rfstime", "event": "status", "covariates": "hormon + log(nodes)"}
    fits = [jaxsurv.cox(gbsg, **given, variance=kind) for kind in ("influence", "bootstrap")]
    assert_allclose(*(fit.summary()["std_error"] for fit in fits), 0.08)
    assert_allclose(*(fit.predict(gbsg[:2], at=[500, 1500])["std_error"] for fit in fits), 0.08)


def test_the_robust_test_of_proportional_hazards_ignores_the_scale_of_weights():
    tables = [
        jaxsurv.cox(DATA.assign(w=DATA["w"] * scale), **MODEL, variance="classic").diagnostics[
            "proportional_hazards"
        ]
        for scale in (1, 100)
    ]
    assert_allclose(tables[0]["robust_chi_square"], tables[1]["robust_chi_square"], 1e-8)
    assert_allclose(100 * tables[0]["chi_square"], tables[1]["chi_square"], 1e-8)


@pytest.mark.parametrize(("shift", "scale"), [(20240000, 100), (1e9, 1), (0, 1e9), (0, 1e-9)])
def test_wild_scales(shift, scale):
    data = DATA.assign(x=shift + scale * DATA["x"], o=DATA["o"] + 5000)
    fit = jaxsurv.cox(data, **MODEL, variance="classic")
    assert_allclose(
        fit.summary()["estimate"] * [scale, 1, 1], R["fits"]["efron"]["coefficients"], 1e-6
    )
    new = NEW.assign(x=shift + scale * NEW["x"], o=NEW["o"] + 5000)
    assert_allclose(fit.predict(new, at=R["at"])["estimate"], R["fits"]["efron"]["survival"], 1e-6)


@pytest.mark.parametrize(
    "covariates", ["rcs(x, 3) + hinge(x, 1)", "rcs(x, [-1, 0, 0.5, 1]) * C(s)", "bs(x, df=3)"]
)
def test_splines_keep_their_knots_in_prediction(covariates):
    fit = jaxsurv.cox(DATA, **ROWS, covariates=covariates, variance="classic")
    everyone = fit.predict(kind="linear_predictor")
    assert_allclose(fit.predict(DATA[5:7], kind="linear_predictor"), everyone[5:7])


def test_several_strata_columns_are_their_combinations():
    given = {**ROWS, "covariates": "x", "variance": "classic"}
    both = jaxsurv.cox(DATA, **given, strata=["s", "g"])
    joined = DATA.assign(key=DATA["s"].astype(str) + DATA["g"])
    single = jaxsurv.cox(joined, **given, strata="key")
    assert_allclose(both.predict(DATA[:5], at=3), single.predict(joined[:5], at=3))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"event": DATA["event"] * (DATA["g"] != "c")},
            jaxsurv.JaxsurvWarning,
            r"monotone and 'g\[T.c\]' has no finite",
        ),
        ({"x": -DATA["time"] - DATA["event"] * -0.5}, FitError, "monotone or flat in 'x'"),
        ({"x": DATA["s"]}, InputError, "'x' of `covariates` is constant within each stratum"),
        ({"x": DATA["g"] == "b"}, InputError, r"'g\[T.b\]' of `covariates` is collinear with 'x'"),
        ({"x": 3.0}, InputError, "'x' of `covariates` is constant"),
        ({"entry": DATA["time"]}, InputError, "'entry' is not before 'time'"),
    ],
)
def test_models_without_a_solution_name_the_term(changes, error, message):
    with pytest.raises(error, match=message):
        jaxsurv.cox(DATA.assign(**changes), **MODEL, variance="classic")


def test_a_stratum_without_events_is_named():
    with pytest.warns(JaxsurvWarning, match="no event in 1 group of `strata` .first s = 2"):
        jaxsurv.cox(
            DATA.assign(event=DATA["event"] * (DATA["s"] == 1)), **MODEL, variance="classic"
        )


@pytest.mark.parametrize(
    ("new", "at", "message"),
    [
        (NEW.assign(g="z"), 1, "'g' has a level that was not seen in fitting in 2 rows"),
        (NEW.assign(s=3), 1, "'s' has a stratum that was not seen"),
        (NEW.assign(x=np.nan), 1, "'x' is missing"),
        (NEW.drop(columns="x"), 1, "'x' .in `covariates`. is not in the data"),
        (NEW, 13, "beyond the follow-up"),
    ],
)
def test_predictions_that_cannot_be_made(new, at, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.cox(DATA, **MODEL, variance="classic").predict(new, at=at)


def test_a_prediction_never_depends_on_the_other_rows(gbsg):
    def predict(term):
        fit = jaxsurv.cox(gbsg, time="rfstime", event="status", covariates=term)
        return fit.predict(pd.DataFrame({"nodes": [20, 30]}), at=1826)["estimate"]

    for term in ("I(nodes - nodes.mean())", "I(nodes > np.median(nodes))", "I(nodes / max(nodes))"):
        with pytest.raises(InputError, match="depends on the other rows"):
            predict(term)
    for term in ("center(nodes)", "np.maximum(nodes, 0)"):
        assert_allclose(predict(term), predict("nodes"))


def test_predict_reads_a_file_as_the_fit_did(gbsg, tmp_path):
    gbsg.rename(columns=str.upper).to_csv(path := tmp_path / "rows.csv", index=False)
    model = {"time": "rfstime", "event": "status", "covariates": "nodes", "strata": "meno"}
    fit = jaxsurv.cox(path, **model)
    expected = jaxsurv.cox(gbsg, **model).predict(gbsg, at=365)["estimate"]
    assert_allclose(fit.predict(path, at=365)["estimate"], expected)
    with pytest.raises(InputError, match="no argument `times`"):
        fit.predict(path, times=365)
