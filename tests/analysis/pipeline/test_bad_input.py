import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import FitError, InputError, JaxsurvWarning
from tests.support import COLUMNS, draw

DATA = draw(1)
MAIN = {**COLUMNS, "confounders": "x + z", "tau": 8}


def spoilt(column, value):
    values = DATA.get(column, DATA["time"]).astype(object if isinstance(value, str) else float)
    return DATA.assign(**{column: values.mask(DATA.index.isin([7, 9]), value)})


BAD_DATA = [
    (DATA.iloc[:0], {}, "no rows"),
    (DATA.to_numpy(), {}, "DataFrame"),
    (spoilt("time", -1), {}, r"'time' is negative in 2 rows \(first at row 7: -1\)"),
    (spoilt("time", np.inf), {}, "'time' is infinite in 2 rows"),
    (spoilt("time", "soon"), {}, "'time' is not a number in 2 rows .*'soon'"),
    (spoilt("x", "n/a"), {}, "'x' is mostly numbers but holds text in 2 rows"),
    (spoilt("x", -np.inf), {}, "'x' is infinite"),
    (spoilt("w", -2), {"weights": "w"}, "'w' is negative"),
    (spoilt("x", np.nan), {"missing": "raise"}, "2 rows of 120 .'x': 2; first at row 7"),
    (DATA.assign(x=np.nan), {}, "Every row has a missing value"),
    (DATA.assign(w=0), {"weights": "w"}, "0 in every row"),
    (DATA.assign(event=DATA["event"] + 1), {}, "holds 1, 2.*`cause=2`"),
    (DATA.assign(event=DATA["event"].map({0: "living", 1: "dead"})), {}, "`cause='dead'`"),
    (DATA.assign(event=0), {}, "holds no event"),
    (DATA.assign(event=2), {}, "Say which value"),
    (DATA.assign(arm=1), {}, "'arm' has only one level"),
    (DATA.assign(arm=DATA["x"]), {}, "120 levels"),
    (DATA.assign(z=5), {}, "'z' of `confounders` is constant"),
    (DATA.assign(z=0.1), {}, "'z' of `confounders` is constant"),
    (DATA.assign(z="a"), {}, "'z' has the same value"),
    (DATA.assign(z=2 * DATA["x"] + 1), {}, "'z' of `confounders` is collinear with 'x'"),
    (DATA.assign(z=[f"id{i}" for i in range(120)]), {}, "120 categories"),
    (DATA.assign(time=pd.to_timedelta(DATA["time"], "D")), {}, "plain numbers"),
    (DATA.assign(start=DATA["time"]), {"entry": "start"}, "'start' is not before 'time'"),
    (DATA.assign(p=DATA["arm"]), {"propensity": "p"}, "'p' is at or beyond 0 or 1"),
    (DATA.assign(c=1), {"cluster": "c"}, "one cluster"),
    (DATA, {"cluster": "arm"}, "is in 1 cluster of 'arm'"),
    (DATA, {"cluster": ["arm", "z"]}, "`cluster` must be the name of a column"),
    (DATA, {"stabilise": "no"}, "True or False"),
    (DATA, {"confounders": "I((x > 0) + (z > 0))"}, "adds conditions"),
    (
        DATA,
        {"confounders": None, "outcome_covariates": "x", "method": "all"},
        "'ipw_km'` needs `confounders`",
    ),
    (
        DATA,
        {"confounders": None, "outcome_covariates": "x", "method": "pseudo", "estimand": "overlap"},
        "`estimand` shapes",
    ),
    (
        DATA,
        {"confounders": None, "censoring_covariates": "x", "method": "ipcw", "estimand": "att"},
        "`estimand` shapes",
    ),
    (pd.concat([DATA, DATA["x"]], axis=1), {}, "More than one column is called 'x'"),
]
BAD_ARGUMENTS = [
    ({"time": "Time"}, "'Time' .in `time`. is not in the data. Did you mean 'time'"),
    ({"confounders": "log(xx)"}, "'xx' .in `confounders`.*Did you mean 'x'"),
    ({"confounders": "x +"}, "not a valid formula"),
    ({"confounders": "arm ~ x"}, "right-hand side"),
    ({"confounders": "x - 1"}, "intercept"),
    ({"confounders": "nothing(x)"}, "cannot be evaluated"),
    ({"confounders": "log(z)"}, r"'log\(z\)' of `confounders` is not finite"),
    ({"confounders": "x + arm"}, "'arm' is the `exposure`"),
    ({"exposure": None}, "needs `exposure`"),
    ({"tau": 1000}, "`tau=1000` is beyond the follow-up of the group arm = "),
    *[({"tau": tau}, "finite, positive") for tau in (0, -1, np.nan, np.inf, [], "five", None)],
    ({"reference": 5}, "does not occur in column 'arm', which holds 0, 1"),
    ({"cause": 3}, "does not occur"),
    ({"method": "ipw-km"}, "Did you mean 'ipw_km'"),
    ({"replicate": 5}, "Did you mean 'replicates'"),
    ({"replicates": 10, "variance": "classic"}, "belongs to the bootstrap"),
    ({"replicates": 2.5}, "whole number"),
    ({"seed": -1}, "whole number"),
    ({"level": 95}, "between 0 and 1"),
    ({"truncate": 0.99}, "each tail"),
    ({"confounders": None, "estimand": "att"}, "`estimand` shapes weights"),
    ({"cluster": "z", "variance": "classic"}, "cannot honour `cluster`"),
    ({"cluster": "z", "resampling": "stratified"}, "span more than one group"),
]


@pytest.mark.parametrize(
    ("data", "changes", "message"), BAD_DATA + [(DATA, *case) for case in BAD_ARGUMENTS]
)
def test_is_refused(data, changes, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(data, **MAIN | changes)


@pytest.mark.parametrize(
    "z", [DATA["arm"], DATA["arm"] * (DATA.index < 8), DATA["arm"] + DATA["time"] / 99]
)
def test_separation_names_the_term(z):
    with pytest.raises(FitError, match="separation: 'z' can predict 'arm'"):
        jaxsurv.rmst(DATA.assign(z=z), **MAIN)


def test_stated_codings_and_other_dtypes_give_the_same_result():
    expected = jaxsurv.rmst(DATA, **MAIN).summary()
    words = DATA["event"].map({0: "living", 1: "dead"})
    variants = [
        (DATA.assign(event=DATA["event"] + 1), {"cause": 2}),
        (DATA.assign(event=DATA["event"] + 1), {"censored": "1"}),
        (DATA.assign(event=1 - DATA["event"]), {"cause": 0}),
        (DATA.assign(event=words), {"cause": "dead"}),
        (DATA.assign(event=DATA["event"] * (1 + DATA["z"])), {"cause": [1, 2]}),
        (DATA.assign(event=DATA["event"] == 1, z=DATA["z"] == 1), {}),
        (DATA.assign(z=DATA["z"].map({0: "no", 1: "yes"})), {}),
        (DATA.convert_dtypes(), {"confounders": "x + C(z)"}),
        (DATA.astype(object), {}),
        (DATA.set_axis([0] * 120), {"confounders": "~ center(x) + I(z > 0)"}),
        (
            DATA.rename(columns={"x": "âge (ans)", "z": "scale"}),
            {"confounders": ["âge (ans)", "scale"]},
        ),
    ]
    for data, changes in variants:
        assert_frame_equal(jaxsurv.rmst(data, **MAIN | changes).summary(), expected)


def test_missing_rows_are_counted_by_column():
    with pytest.warns(JaxsurvWarning, match="Left out 2 rows of 120 .*'x': 2") as caught:
        result = jaxsurv.rmst(spoilt("x", np.nan).assign(unused=np.nan), **MAIN)
    assert caught[0].filename == __file__
    assert result.diagnostics["sample"]["left_out"] == {"missing values": 2}
    assert_frame_equal(result.summary(), jaxsurv.rmst(DATA.drop([7, 9]), **MAIN).summary())


def test_unnamed_event_values_are_pointed_out():
    events = DATA["event"].map({0: "alive", 1: "dead"}).mask(DATA.index == 3, "Dead")
    with pytest.warns(JaxsurvWarning, match="'alive', 'Dead' count as censored"):
        jaxsurv.rmst(DATA.assign(event=events), **MAIN, cause="dead")


def test_a_risk_set_that_empties_is_refused():
    data = pd.DataFrame({"start": [0, 0, 4, 5], "time": [1, 3, 8, 9], "event": [0, 1, 1, 0]})
    with pytest.raises(InputError, match=r"empties at time 3, and 2 rows .* drop to 0"):
        jaxsurv.rmst(data, time="time", event="event", entry="start", tau=8)


def test_a_curve_that_has_reached_zero_is_known_while_another_is_followed():
    data = pd.DataFrame({"time": [1, 3, 2, 9], "event": [1, 1, 1, 0], "arm": [0, 0, 1, 1]})
    assert jaxsurv.rmst(data, **COLUMNS, tau=8).summary()["estimate"][:2].tolist() == [2, 5]


def test_none_leaves_an_argument_at_its_default():
    given = {**MAIN, "truncate": 0.1}
    found = jaxsurv.rmst(DATA, **given, stabilise=None, method=None)
    assert_frame_equal(found.summary(), jaxsurv.rmst(DATA, **given).summary())


def test_few_clusters_get_a_warning():
    rows = np.arange(len(DATA))
    for cluster, message in (
        (rows % 6, "only 6 clusters"),
        (np.where(DATA["arm"], rows % 3, rows), "in 3 clusters"),
    ):
        with pytest.warns(JaxsurvWarning, match=message):
            jaxsurv.rmst(DATA.assign(c=cluster), **MAIN, cluster="c")


def test_the_correction_is_applied_without_weights_if_asked_for():
    plain, wider = (
        jaxsurv.rmst(DATA, **COLUMNS, tau=8, small_sample=x).summary() for x in (None, True)
    )
    assert (wider["conf_low"] < plain["conf_low"]).all()
