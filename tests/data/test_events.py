"""A declared censoring label need not occur, but a mistyped one does not pass in silence."""

import pandas as pd
import pytest

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.data.events import cause_codes, event_indicator


def column(*values, categories=None):
    return pd.Series(values, name="status", dtype=categories and pd.CategoricalDtype(categories))


@pytest.mark.parametrize(
    ("values", "cause", "censored", "expected"),
    [
        (column("dead", "dead"), None, "alive", [1, 1]),
        (column(1, 1), None, 0, [1, 1]),
        (column("relapse"), "relapse", "no relapse", [1]),
        (column("dead", "lost"), None, ["alive", "lost"], [1, 0]),
        (column("type 1", "lost"), None, ["type 0", "lost"], [1, 0]),
        (column("lead", categories=["lean", "lead"]), None, "lean", [1]),
    ],
)
def test_an_absent_label_is_accepted(values, cause, censored, expected):
    assert event_indicator(values, cause, censored).tolist() == expected
    assert cause_codes(values, cause, censored)[0].tolist() == expected


@pytest.mark.parametrize("read", [event_indicator, cause_codes])
@pytest.mark.parametrize("censored", ["alvie", "aliv", ["lost", "alife"]])
def test_a_slip_is_refused(read, censored):
    with pytest.raises(InputError, match="Did you mean 'alive'"):
        read(column("alive", "dead", "lost"), None, censored)


@pytest.mark.parametrize(
    ("values", "censored"),
    [(column("living", "dead"), "alive"), (column("living"), "alive"), (column(0, 1), 9)],
)
def test_a_level_that_may_have_been_meant_warns(values, censored):
    with pytest.warns(JaxsurvWarning, match="does not occur in column 'status'"):
        cause_codes(values, None, censored)


@pytest.mark.parametrize(("event", "censored", "quiet"), [("dead", "alive", "alive"), (1, "9", 9)])
def test_new_rows_get_the_declared_label(event, censored, quiet):
    people = pd.DataFrame({"id": [1], "day": 0, "end": 2, "y": event, "offer": 1, "x": 0.5})
    given = {"subject": "id", "time": "end", "event": "y", "censored": censored}
    periods = jaxsurv.person_periods(people, **given, visit="day", covariates={"x": "continuous"})
    rows = jaxsurv.histories(people, **given, treatment_time="offer")
    assert periods["y"].tolist() == rows["y"].tolist() == [quiet, event]


def test_a_subgroup_in_which_everyone_dies():
    rows = pd.DataFrame({"t": [1, 2, 3, 4], "y": column(*"abab", categories=["alive", "a", "b"])})
    found = jaxsurv.rmtl(rows, time="t", event="y", censored="alive", cause="a", tau=4)
    assert found.summary()["estimate"].iloc[0] == pytest.approx((3 + 1) / 4)
