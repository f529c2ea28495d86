"""What must hold for every public analysis. The calls are in cases.py."""

from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxsurv
from tests.properties.cases import CASES, NOT_ANALYSES, NUMBERS, PER_YEAR, Spelling

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")

# Shrinking would compile again at many of its steps.
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
# Names that an analysis might use for columns of its own, and some that a formula must quote.
NAMES = [
    *("weight", "event", "group", "time", "term", "estimate", "index", "entry", "cluster", "cause"),
    *(
        "subject",
        "period",
        "start",
        "stop",
        "treated",
        "date",
        "age",
        "year",
        "exposure",
        "level_0",
    ),
    *("blood pressure", "âge", "a.b", "2nd", "x", "x1", "x10"),
]
LABELS = st.one_of(
    st.permutations(["yes", "no", "Maybe", "10", "9", "é", "a b"]),
    st.permutations([2, 1, 0, -1, 10, 10**9]),
    st.permutations([2.5, 1.0, 0.5, -3.0]),
).map(lambda labels: tuple(labels[:3]))


def cases(where=lambda case: True):
    """Run a test on each case."""
    return pytest.mark.parametrize("name", [name for name, case in CASES.items() if where(case)])


def for_all(name, strategy, check, always=()):
    def test(value):
        check(value)

    for value in always:
        test = example(value)(test)
    settings(SEEDED, max_examples=CASES[name].examples)(given(strategy)(test))()


@cache
def plain(name):
    return CASES[name].run(Spelling())


def in_order(summary):
    keys = [name for name in summary if name not in NUMBERS]
    summary = summary.assign(term=summary["term"].str.replace("`", ""))
    return summary.sort_values(keys).reset_index(drop=True)


def assert_nothing_changes(name, spellings, always=()):
    def check(spelling):
        found, expected = CASES[name].run(spelling), CASES[name].respelt(plain(name), spelling)
        assert np.isfinite(found["estimate"]).any()
        assert_frame_equal(
            in_order(found), in_order(expected), check_dtype=False, rtol=1e-6, atol=1e-11
        )

    for_all(name, spellings, check, always)


def test_no_public_analysis_is_left_out():
    assert {name.split()[0] for name in CASES} == set(jaxsurv.__all__) - NOT_ANALYSES


@cases()
def test_row_order_changes_nothing(name):
    assert_nothing_changes(name, st.builds(Spelling, order=st.integers(0, 2**32 - 1)))


# The g-formula counts in periods, and has no unit.
@cases(where=lambda case: case.times)
def test_the_unit_of_time_changes_nothing(name):
    if "time_unit" in CASES[name].arguments:
        named = st.sampled_from(["days", "weeks", "months"])
        assert_nothing_changes(name, named.map(lambda x: Spelling(unit=PER_YEAR[x], time_unit=x)))
    else:
        units = st.floats(-3, 7).map(lambda power: Spelling(unit=1.1 * 10**power))
        assert_nothing_changes(name, units, always=[Spelling(unit=x) for x in (0.1, 365.25)])


@cases(where=lambda case: {"exposure", "group", "strata", "event"} & set(case.arguments))
def test_labels_of_groups_and_events_change_nothing(name):
    assert_nothing_changes(name, st.builds(Spelling, groups=LABELS, events=LABELS))


@cases(where=lambda case: "ID" in case.arguments.values())
def test_labels_of_subjects_change_nothing(name):
    def relabelled(step, form):
        return Spelling(subjects=lambda number: form(number * step % 1009))

    forms = st.sampled_from([int, "patient {}".format, lambda number: 2**60 + number])
    assert_nothing_changes(name, st.builds(relabelled, st.integers(100, 900), forms))


def test_labels_of_subjects_that_keep_their_order_leave_the_g_formula_alone():
    forms = st.sampled_from(["patient {:04}".format, lambda number: 2**60 + number])
    assert_nothing_changes("g_formula", st.builds(Spelling, subjects=forms))


@cases()
def test_column_names_change_nothing(name):
    case = CASES[name]
    names = st.permutations([each for each in NAMES if each not in case.reserved])
    renamed = names.map(lambda new: Spelling(names=dict(zip(case.table(), new, strict=False))))
    assert_nothing_changes(name, renamed)


def for_all_limits(name, check):
    """Try levels up to 99.99%, and times from when few have died to when few are left."""
    case = CASES[name]

    def run(drawn):
        level, share = drawn
        times = {x: case.arguments[x] for x in ("at", "when") if x in case.arguments}
        since = case.arguments.get("conditional_on", 0)
        moved = {
            x: [since + share * (at[0] - since), at[1] + 5 * (1 - share)]
            for x, at in times.items()
            if np.ndim(at)
        }
        if width := case.arguments.get("width"):
            moved = {x: width * np.ceil(np.divide(at, width)) for x, at in moved.items()}
        summary = case.run(Spelling(), level=level, **moved)
        assert summary["conf_low"].notna().any()
        for kind in ("conf", "band"):
            if f"{kind}_low" in summary:
                limits = summary.rename(columns={f"{kind}_low": "low", f"{kind}_high": "high"})
                check(limits[limits["std_error"].notna()])

    drawn = st.tuples(st.floats(0.5, 0.9999), st.floats(0.01, 1))
    for_all(name, drawn, run, always=[(0.95, 1), (0.9999, 0.0625)])


@cases(where=lambda case: case.limits)
def test_limits_hold_the_estimate(name):
    def check(rows):
        holds = rows["estimate"].between(rows["low"], rows["high"])
        assert holds.all(), rows[~holds].to_string()

    for_all_limits(name, check)


@cases(where=lambda case: case.probabilities)
def test_the_limits_of_a_probability_stay_between_0_and_1(name):
    def check(rows):
        rows = rows[rows["term"].str.fullmatch(CASES[name].probabilities)]
        if name == "crude_mortality":
            # Before the first deaths the estimate itself is below 0, and the result says so.
            rows = rows[(rows["term"] != "disease") | (rows["estimate"] >= 0)]
        inside = (rows["low"] >= 0) & (rows["high"] <= 1)
        assert len(rows)
        assert inside.all(), rows[~inside].to_string()

    for_all_limits(name, check)
