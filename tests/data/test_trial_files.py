"""Rows and codes that are not what they seem, in the layouts of trials and data portals."""

import threading
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning, read_table
from jaxsurv.analysis.pipeline.options import settings
from jaxsurv.analysis.pipeline.rows import Grouping, checked_rows
from jaxsurv.data.arguments import table_for
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.remedies import offering
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import holding_warnings

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {
        "arm": np.tile(["treated", "control"], 100),
        "time": np.ceil(RNG.exponential(100, 200)),
        "dead": 1 * (RNG.random(200) < 0.6),
        "x": RNG.normal(size=200),
    }
)
GIVEN = {"time": "time", "event": "dead", "exposure": "arm", "tau": 90}


def summary(table, **more):
    return jaxsurv.rmst(table, **GIVEN | more).summary()


@pytest.mark.parametrize("name", ["CNSR", "cnsr", "OS_CNSR", "DTHCNSR", "CNSRN", "CNSRPFS"])
def test_cnsr_is_read_by_its_standard(name):
    table = TRIAL.assign(**{name: (1 - TRIAL.dead) * (1 + (TRIAL.x > 0))})
    with pytest.warns(JaxsurvWarning, match="CDISC standard: 0 is the event"):
        assert_frame_equal(summary(table, event=name), summary(TRIAL))
    assert_frame_equal(summary(table, event=name, cause=0), summary(TRIAL))
    risks = [
        jaxsurv.cumulative_incidence(table, time="time", at=50, **x).summary()["estimate"][0]
        for x in ({"event": name, "cause": 0}, {"event": "dead"})
    ]
    assert risks[0] == risks[1]


def test_a_cnsr_that_is_coded_the_other_way_must_be_confirmed():
    table = TRIAL.rename(columns={"dead": "CNSR"})
    assert_frame_equal(summary(table, event="CNSR", censored=0), summary(TRIAL))
    with pytest.warns(JaxsurvWarning, match="add `censored=0`"):
        summary(table, event="CNSR", cause=1)


@pytest.mark.parametrize(
    "name",
    [
        "censored",
        "os_censor",
        "isCensored",
        "cens",
        "alive",
        "RFSCENS",
        "CENSORN",
        "death_censored",
    ],
)
def test_other_flags_are_suspect(name):
    table = TRIAL.assign(**{name: 1 - TRIAL.dead})
    with pytest.warns(JaxsurvWarning, match="1 is taken as the event"):
        doubted = summary(table, event=name)
    assert_frame_equal(summary(table, event=name, cause=1), doubted)
    assert_frame_equal(summary(table, event=name, cause=0), summary(TRIAL))


@pytest.mark.parametrize(
    ("name", "no", "yes"),
    [("alive", "No", "Yes"), ("CNSR", "N", "Y"), ("censored", "false", "true")],
)
def test_flags_in_words(name, no, yes, tmp_path):
    table = TRIAL.assign(**{name: np.where(TRIAL.dead, no, yes)})
    with pytest.raises(InputError, match=f"`cause='{no}'`"):
        summary(table, event=name)
    assert_frame_equal(summary(table, event=name, cause=no), summary(TRIAL))
    summary(table, event=name, cause=yes, censored=no)
    table.to_csv(tmp_path / "a.csv")
    for source in (table, tmp_path / "a.csv"):
        with pytest.warns(JaxsurvWarning, match=f"ive `cause=('{no}'|0)`"):
            summary(source, event=name, cause=yes)


def test_the_example_of_an_event_is_not_censoring():
    with pytest.raises(InputError, match="`cause='Deceased'`"):
        summary(TRIAL.assign(dead=np.where(TRIAL.dead, "Deceased", "Living")))


def test_a_code_of_cnsr_that_censored_leaves_out():
    table = TRIAL.assign(CNSR=(1 - TRIAL.dead) * (1 + (TRIAL.x > 0)))
    given = {"time": "time", "event": "CNSR", "censored": 1}
    with pytest.warns(JaxsurvWarning, match=r"is 2 count as a competing .*`censored=\[1, 2\]`"):
        jaxsurv.cumulative_incidence(table, at=50, **given)
    with pytest.raises(InputError, match="`cause=0`"):
        jaxsurv.cox(table, covariates="x", **given)


@pytest.mark.parametrize("name", ["CNSR", "alive"])
def test_functions_without_cause_are_told_of_censored(name):
    people = pd.DataFrame({"id": [1, 2], "day": 0, "end": 2, name: [0, 1], "offer": 1, "x": 0.5})
    given = {"subject": "id", "time": "end", "event": name}
    for build in (
        partial(jaxsurv.person_periods, visit="day", covariates={"x": "continuous"}),
        partial(jaxsurv.histories, treatment_time="offer"),
    ):
        with pytest.warns(JaxsurvWarning, match="ive `censored=1`"):
            build(people, **given)
        assert build(people, **given, censored=1)[name].tolist() == [1, 0, 1, 1]


def test_names_and_labels_that_say_otherwise(tmp_path):
    for name in (
        "uncensored",
        "not_censored",
        "census_death",
        "licensed",
        "death_censored_graft_failure",
    ):
        summary(TRIAL.rename(columns={"dead": name}), event=name)
    labels = {"dead": {0: "Event", 1: "Censored"}}
    pyreadstat.write_sav(TRIAL, tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(JaxsurvWarning, match="labels 1 as 'Censored'"):
        summary(tmp_path / "a.sav")


def test_several_endpoints(tmp_path):
    one = TRIAL.assign(USUBJID=[f"S{i}" for i in TRIAL.index], PARAMCD="OS")
    pd.concat([one, one.assign(PARAMCD="PFS", time=one.time + 1)]).to_csv(
        path := tmp_path / "a.csv"
    )
    for more in ({}, {"cluster": "USUBJID"}):
        with pytest.warns(JaxsurvWarning, match="'PARAMCD' holds several .*PARAMCD=OS"):
            summary(path, **more)
    assert_frame_equal(summary(path, where="PARAMCD=OS"), summary(TRIAL))
    assert set(summary(path, by="PARAMCD")["subgroup"].dropna()) == {"OS", "PFS"}


@pytest.mark.parametrize(
    "name", ["case_id", "Patient ID", "id", "cases.submitter_id", "study_id", "nhs_number", "pnr"]
)
def test_several_rows_for_a_person(name):
    table = TRIAL.assign(**{name: TRIAL.index}).loc[TRIAL.index.repeat(1 + TRIAL.index % 2)]
    with pytest.warns(JaxsurvWarning, match=f"'{name}' has 200 different values in 300 rows"):
        summary(table)
    summary(table, cluster=name)
    summary(table.assign(USUBJID=range(300)))


@pytest.mark.parametrize("name", ["who", "id"])
def test_rows_that_go_on_after_an_event(name):
    first = TRIAL.assign(**{name: TRIAL.index}, start=0, time=TRIAL.time + RNG.random(200))
    table = pd.concat([first, first.assign(start=first.time, time=first.time + 9.5)])
    given = {"time": "time", "event": "dead", "entry": "start", "covariates": "x"}
    with pytest.warns(JaxsurvWarning, match=f"give `subject='{name}'`"):
        jaxsurv.cox(table.drop(columns="x").assign(x=RNG.normal(size=400)), **given)
    jaxsurv.cox(table, subject=name, **given)
    jaxsurv.cox(table.assign(dead=table.dead * (table.start > 0)), **given)


def notes(table, arguments=("where", "cluster"), recurrent=False, **given):
    with offering(arguments, recurrent), holding_warnings() as found:
        table_for(table, {"time": "time", "event": "dead", **given})
    return " ".join(found)


FIRST = TRIAL.assign(id=TRIAL.index, start=0, spell=1, site=TRIAL.index // 20)
SPELLS = pd.concat([FIRST, FIRST.assign(start=FIRST.time, time=FIRST.time + 9, spell=2)])


def test_a_remedy_is_one_that_the_function_has():
    assert "`cluster='id'`" in notes(SPELLS)
    assert notes(SPELLS, ()).endswith("Keep one row for each.")
    assert notes(SPELLS.assign(PARAMCD=SPELLS.spell), ()).endswith("keep only its rows.")


def test_an_analysis_of_first_events_is_told_to_drop_later_rows():
    for more in ({}, {"cluster": "id"}):
        assert "up to their first event" in notes(SPELLS, entry="start", **more)
    assert not notes(SPELLS, entry="start", recurrent=True, cluster="site")
    marked = SPELLS.assign(earlier=(SPELLS.spell == 2) & (SPELLS.dead == 1))
    for more in ({}, {"subject": "id"}):
        assert not notes(marked, entry="start", where="not earlier", **more)


def test_where_splits_people_who_are_not_named():
    table = SPELLS.assign(dead=SPELLS.dead * (SPELLS.spell == 2))
    assert "some of the rows of 200 subjects" in notes(table, entry="start", where="spell=1")
    assert not notes(table, entry="start", where="x > 0")
    assert not notes(table.assign(start=0), entry="start", where="spell=1")


def test_identifiers_within_sites():
    assert not notes(SPELLS, cluster="site")
    assert notes(SPELLS, cluster="spell")
    for site in ("SITEID", "site"):
        table = TRIAL.assign(SUBJID=FIRST.id % 20, **{site: FIRST.site})
        assert not notes(table) + notes(table, where="x > 0")
        assert "has 200 different values in 400 rows" in notes(pd.concat([table, table]))
    assert notes(SPELLS.assign(site=np.where(SPELLS.spell == 1, "left", "right")))
    assert not notes(TRIAL.assign(study_id=FIRST.site))


def test_a_column_of_outcomes_called_endpoint():
    table = FIRST.assign(endpoint=np.where(FIRST.dead, "death", "none"))
    again = pd.concat([table, table[:1].assign(endpoint="stroke")])
    assert "200 different values in 201 rows" in notes(again)
    assert "several endpoints" in notes(pd.concat([table, table.assign(endpoint="stroke")]))


@pytest.mark.parametrize("cause", [None, 0])
def test_a_blank_cnsr(cause):
    table = TRIAL.assign(CNSR=np.where(TRIAL.dead, 0, np.nan))
    with holding_warnings() as found:
        summary(table, event="CNSR", cause=cause)
    assert "fill it in with 1:" in found[0]


@pytest.mark.parametrize(
    ("column", "arguments", "remedy"),
    [
        ("time", ["imputations"], "combine the two columns."),
        ("x", ["imputations"], "with `missing='impute'`."),
        ("arm", ["imputations"], "Fill the values in."),
        ("x", [], "Fill the values in."),
    ],
)
def test_the_remedy_for_gaps_suits_the_column(column, arguments, remedy):
    table = TRIAL.assign(**{column: TRIAL[column].where((TRIAL.dead == 1) | (TRIAL.x > 1))})
    with offering(arguments), holding_warnings() as found:
        checked_rows(
            table,
            settings({}),
            time="time",
            event="dead",
            grouping=Grouping(column="arm"),
            formulas=[formula("confounders", "x")],
        )
    assert found[0].endswith(remedy)


@pytest.mark.parametrize(
    ("gaps", "message"),
    [
        ({"time": TRIAL.dead == 0}, "100% of the censored rows, but 0%"),
        ({"dead": TRIAL.dead == 0}, "No row that is left is censored"),
        ({"time": (TRIAL.dead == 1) & (TRIAL.x > 0)}, "of the rows with an event"),
        ({"time": (TRIAL.arm == "control") & (TRIAL.x > 0)}, "rows where arm = control"),
        ({"time": TRIAL.x > 0.5}, r"first at row \d+\)\.$"),
    ],
)
def test_selective_gaps(gaps, message):
    with pytest.warns(JaxsurvWarning, match=message):
        summary(TRIAL.assign(**{name: TRIAL[name].mask(x) for name, x in gaps.items()}))


@pytest.mark.parametrize("ascending", [True, False])
def test_the_order_of_rows_does_not_pick_the_reference(ascending, tmp_path):
    rows = TRIAL.sort_values("arm", ascending=ascending, ignore_index=True)
    polars = pl.from_pandas(rows).with_columns(pl.col("arm").cast(pl.Categorical))
    polars.write_parquet(tmp_path / "a.parquet")
    polars.write_ipc(tmp_path / "a.feather")
    arrow = pa.table(rows).set_column(0, "arm", pa.array(rows["arm"]).dictionary_encode())
    backed = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for table in (polars, polars.lazy(), arrow, backed, *tmp_path.iterdir()):
        assert_frame_equal(summary(table), summary(TRIAL))


def test_an_order_that_was_chosen_is_kept(tmp_path):
    chosen = TRIAL.assign(arm=pd.Categorical(TRIAL.arm, ["treated", "control"]))
    chosen.to_parquet(tmp_path / "a.parquet")
    enum = pl.from_pandas(TRIAL).with_columns(pl.col("arm").cast(pl.Enum(["treated", "control"])))
    for table in (tmp_path / "a.parquet", pa.table(chosen), enum):
        assert_frame_equal(summary(table), summary(chosen))


def test_arrow_columns_in_memory():
    days = pd.to_datetime(["2001-01-01", None, "2001-03-01"])
    arrow = pa.table(
        {
            "id": [2**60 + 1, None, 2**60 + 2],
            "day": pa.array(days).cast(pa.date32()),
            "smokes": ["yes", "no", "no"],
            " b": [True, False, True],
        }
    )
    for table in (arrow, pl.from_arrow(arrow), arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        frame = as_frame(table)
        assert frame["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]
        assert frame["day"].dropna().tolist() == days.dropna().tolist()
        assert (frame["smokes"][0], frame[" b"].dtype) == ("yes", bool)


BODY = "1,5.5,1\n2,--,0\n3,7.5,1\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("#Patient,Months,Status\n#STRING,NUMBER,STRING\n#1,1,9\nid,t,d\n" + BODY, {}),
        ("# made today\n#id,t,d\n" + BODY, {}),
        ("a,b,c\nid,t,d\n" + BODY, {"header": 2}),
        ("% note\nid,t,d\n%9,9,9\n" + BODY + "% end\n", {"comment": "%"}),
        (BODY, {"header": 0}),
        ("1 5.51\n2  . 0\n3 7.51\n", {"widths": {"id": 1, "t": (2, 5), "d": 6}}),
        ("1 5.51\n2    0\n3 7.51\n", {"widths": ["id=1", "t=2-5", "d=6"]}),
        ("i   td\n1 5.51\n2    0\n3 7.51\n", {"widths": [1, 4, 1]}),
    ],
)
def test_layouts(text, options, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    found = read_table(tmp_path / "a.txt", **options)
    np.testing.assert_array_equal(found, [[1, 5.5, 1], [2, np.nan, 0], [3, 7.5, 1]])
    assert text.splitlines()[found.index[0] - 1].startswith("1")
    if "widths" not in options:
        cells = pd.Series(text.splitlines()).str.split(",", expand=True)
        cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
        assert list(read_table(tmp_path / "a.xlsx", **options)) == list(found)


def test_layouts_that_need_an_option_name_it(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("101  10   ..  93 92\n102  2.   ..  .  .\n103  1100200  77 77\n")
    with pytest.raises(InputError, match="`widths`"):
        read_table(path)
    for options in ({"widths": {"a": (0, 3)}}, {"widths": {"a": (90, 93)}}, {"header": 9}):
        with pytest.raises(InputError, match=f"`{next(iter(options))}"):
            read_table(path, **options)
    path.write_text("id,t\na,1\n#b,2\nc,3\n")
    with pytest.warns(JaxsurvWarning, match="`comment='#'`"):
        read_table(path)
    TRIAL.to_parquet(path)
    with pytest.raises(InputError, match="`header` does not apply"):
        read_table(path, header=2)


@pytest.mark.filterwarnings("ignore:When rows enter", "ignore:Weighting does not balance")
def test_an_analysis_leaves_the_warning_filters_alone(monkeypatch):
    """They belong to the process, so a thread that changes them for a moment can leave them changed."""
    changed, real = [], warnings.simplefilter
    monkeypatch.setattr(
        warnings, "simplefilter", lambda *x, **y: changed.append(x) or real(*x, **y)
    )
    table = TRIAL.assign(start=(TRIAL.x > 1) * TRIAL.time / 9)
    worker = threading.Thread(
        target=summary, args=[table], kwargs={"entry": "start", "confounders": "I(x**2)"}
    )
    worker.start()
    worker.join()
    assert not [x for x in changed if JaxsurvWarning in x or "Mismatch" in str(x)]
