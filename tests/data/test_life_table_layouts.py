"""Made-up mortality in the layouts of the agencies."""

import io
import json
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning, life_table
from jaxsurv.cli import main
from jaxsurv.cli.output import as_flags
from tests.data.test_life_tables import rate

AGES = np.arange(101)
MALE = 7e-5 * np.exp(0.088 * AGES)
HAZARD = {"male": MALE, "female": 0.6 * MALE}
GROUPS = ["<1 year", "1-4 years", *(f"{x}-{x + 4}  years" for x in range(5, 85, 5)), "85+ years"]
STARTS = np.array([0, 1, *range(5, 90, 5)])
PATIENTS = pd.DataFrame(
    {"t": [0.2, 0.9, 0.6, 0.8, 0.85], "dead": [1, 0, 1, 0, 0], "age": [80, 85, 78, 88, 81]}
).assign(sex=["male", "female", "female", "male", "male"], dx="2000-01-05")
GIVEN = {"time": "t", "event": "dead", "age": "age", "time_unit": "years", "at": 0.75}
LONG = pd.concat(pd.DataFrame({"age": AGES, "sex": sex, "rate": x}) for sex, x in HAZARD.items())


def at_70(table, year=2019):
    """The hazard of each stratum, as a multiple of that of men."""
    found = {
        x[0] if x else "": rate(table, 70.2, year + 0.5, i) for i, x in enumerate(table.strata)
    }
    return pytest.approx({name: x / MALE[70] for name, x in found.items()})


def text(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def hmd(sex, kind="period"):
    rows = text(
        ["Year", "Age", "mx"], *([2000, a, x] for a, x in enumerate(HAZARD[sex])), separator="  "
    )
    return f"Nowhere, Life tables ({kind} 1x1), {sex.title()}s\tLast modified: 1 Jan 2020\n\n{rows}"


def workbook(path, sheets):
    with pd.ExcelWriter(path) as book:
        for name, rows in sheets.items():
            pd.DataFrame([dict(enumerate(x)) for x in rows]).to_excel(
                book, sheet_name=name, header=False, index=False
            )
    return path


def test_ons_has_a_sheet_for_each_period_and_the_sexes_side_by_side(tmp_path):
    def sheet(scale):
        rows = [[a, x * scale, 0.5, None, 0.6 * x * scale, 0.5] for a, x in enumerate(MALE)]
        return [
            ["National Life Tables"],
            [],
            ["Age", "Males", None, None, "Females"],
            ["x", "mx", "qx", None, "mx", "qx"],
            *rows,
        ]

    path = workbook(
        tmp_path / "uk.xlsx", {"Notes": [["mx is"]], "2017-2019": sheet(1), "2016-2018": sheet(2)}
    )
    table = life_table(path)
    assert (table.years, at_70(table, 2018)) == ((2017, 2018), {"female": 0.6, "male": 1})
    for earlier in (table, life_table(path, sheet="2016-2018")):
        assert at_70(earlier, 2017) == {"female": 1.2, "male": 2}


def test_who_has_an_indicator_and_probabilities_over_five_years(saved):
    dying = 1 - np.exp(-MALE[STARTS] * np.diff(STARTS, append=np.inf))
    rows = [["", "", 2019, 2019], ["Indicator", "Age Group", "Male", "Female"]]
    for name, x in {"nqx - probability of dying": dying, "nLx - years lived": 5 + dying}.items():
        rows += [
            [name, age, q, 1 - (1 - q) ** 0.5 if q <= 1 else q]
            for age, q in zip(GROUPS, x, strict=True)
        ]
    table = life_table(saved(text(*rows)))
    assert at_70(table) == {"female": 0.5, "male": 1}
    assert "within each age group (column 'nqx')" in repr(table)
    yearly = pd.DataFrame({"age": GROUPS, "qx": 1 - np.exp(-MALE[STARTS] / 2)})
    with pytest.raises(InputError, match="for one year or for the whole age group"):
        life_table(yearly)
    assert at_70(life_table(yearly, span="year")) == {"": 0.5}


def test_nchs_has_a_file_for_each_sex_with_words_above_its_symbols(tmp_path):
    def file(sex):
        rows = [[f"{a}–{a + 1}", 1 - np.exp(-x), 9] for a, x in enumerate(HAZARD[sex][:-1])]
        head = [
            ["Age (years)", "Probability of dying between ages x and x + 1", "Number"],
            [None, "qx", "dx"],
        ]
        title, end = (
            [f"Table 2. Life table for {sex}s: Nowhere, 2020"],
            [["100 and over", 1, 9], ["SOURCE: made up"]],
        )
        return workbook(tmp_path / f"Table{len(sex)}.xlsx", {"1": [title, *head, *rows, *end]})

    table = life_table([file("male"), file("female")])
    assert (table.years, at_70(table)) == (None, {"female": 0.6, "male": 1})


def test_eurostat_in_both_its_forms(saved):
    ages = ["Y_LT1", *(f"Y{x}" for x in range(1, 95)), "Y_GE95"]
    cells = [
        (indicator, sex[0].upper(), age, x)
        for indicator in ("LIFEXP", "DEATHRATE")
        for sex, own in HAZARD.items()
        for age, x in [*zip(ages, own * (indicator != "LIFEXP"), strict=False), ("Y_GE85", ":")]
    ]
    packed = [[f"A,{i},{s},{a},SI", ": ", f"{x} ", f"{x} e"] for i, s, a, x in cells]
    packed = text(
        ["freq,indic_de,sex,age,geo\\TIME_PERIOD", "2017 ", "2018 ", "2019 "],
        *packed,
        separator="\t",
    )
    header = [
        "DATAFLOW",
        "freq",
        "indic_de",
        "sex",
        "age",
        "geo",
        "TIME_PERIOD",
        "OBS_VALUE",
        "OBS_FLAG",
    ]
    long = text(
        header, *(["E", "A", i, s, a, "SI", 2019, x, "e" * (a == "Y3")] for i, s, a, x in cells)
    )
    for content in (packed, long):
        table = life_table(saved(content))
        assert (table.columns, table.ages, at_70(table)) == (("sex",), (0, 95), {"F": 0.6, "M": 1})
        assert estimate(table, PATIENTS.assign(dx="2019-01-01"), date="dx") == pytest.approx(
            estimate(LONG)
        )


def estimate(table, patients=PATIENTS, **more):
    return jaxsurv.net_survival(patients, **GIVEN, life_table=table, **more).summary()["estimate"][
        0
    ]


def test_one_file_for_each_sex_on_the_command_line(saved):
    patients = saved(PATIENTS.to_csv(sep=";", index=False))
    men, women = (saved(hmd(sex), f"{sex[0] * 3}.txt") for sex in HAZARD)
    bare = [
        saved(text(["age", "p"], *enumerate(x)), f"{i}.csv") for i, x in enumerate(HAZARD.values())
    ]
    words = f"net-survival {patients} --separator ; --time t --event dead --age age"
    words += " --time-unit years --at 0.75"

    def run(more):
        return CliRunner().invoke(main, f"{words} {more}".split())

    named = f"--life-table male={bare[0]} --life-table female={bare[1]}"
    for more in (
        f"--life-table {men} --life-table {women} --date dx",
        f"{named} --life-table-value p --life-table-kind rate",
    ):
        found = pd.read_csv(io.StringIO(run(f"{more} --format csv").stdout))
        assert found["estimate"][0] == pytest.approx(estimate(LONG))
    saved_call = json.loads(run(f"--life-table {men} --life-table {women} --format json").stdout)[
        "call"
    ]
    assert saved_call["arguments"]["life_table"] == [str(men), str(women)]
    assert "--life-table-value and --life-table-kind" in run(named).stderr
    assert "is for males, but column 'sex' holds" in run(f"--life-table {men}").stderr
    assert "swapped" in run(f"--life-table female={men} --life-table male={women}").stderr


def test_one_sex_stands_for_both_only_when_asked(saved):
    men, expected = (
        saved(hmd("male"), "a.txt"),
        estimate(LONG.query("sex == 'male'").drop(columns="sex")),
    )
    assert estimate({"male": men, "female": men}) == pytest.approx(expected)
    assert estimate(men, PATIENTS.assign(sex="M")) == pytest.approx(expected)
    with pytest.warns(JaxsurvWarning, match="is for males, and is used for everyone"):
        estimate(men, PATIENTS.drop(columns="sex"))
    for patients in (
        PATIENTS.assign(sex="F"),
        PATIENTS.drop(columns="sex").assign(Gender=[1, 2, 1, 1, 1]),
    ):
        with pytest.raises(InputError, match="is for males"):
            estimate(men, patients)


def test_sexes_match_by_label_or_by_code(tmp_path):
    labels = {"variable_value_labels": {"sex": {1: "Males", 2: "Females"}}}
    table, patients = (x.assign(sex=1 + (x["sex"] == "female")) for x in (LONG, PATIENTS))
    pyreadstat.write_dta(table, popmort := str(tmp_path / "popmort.dta"), **labels)
    pyreadstat.write_dta(patients, cohort := str(tmp_path / "patients.dta"), **labels)
    found = [
        estimate(popmort, patients),
        estimate(popmort),
        estimate(table, cohort),
        estimate(LONG, cohort),
    ]
    assert_allclose(found, estimate(LONG))


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        (
            {"mx_male": MALE, "mx_female": 0.6 * MALE, "qx_male": 0.5},
            {},
            {"female": 0.6, "male": 1},
        ),
        ({"Men": MALE, "Women": 0.6 * MALE}, {"kind": "rate"}, {"female": 0.6, "male": 1}),
        ({"X2018": 0.9 * MALE, "X2019": 1 - np.exp(-MALE)}, {"kind": "death"}, {"": 1}),
        (
            {
                "mx": MALE,
                "deaths": AGES // 7,
                "pop": 1e5,
                "country": "SI",
                "note": [None] * 100 + ["open"],
            },
            {},
            {"": 1},
        ),
        ({"mx": np.where(AGES == 96, np.nan, MALE)}, {}, {"": 1}),
        ({"lx": 1e5 * np.exp(MALE - np.cumsum(MALE))}, {}, {"": 1}),
        ({"survival": np.exp(MALE - np.cumsum(MALE))}, {}, {"": 1}),
        ({"survival": np.exp(-MALE)}, {}, {"": 1}),
    ],
)
def test_other_layouts(saved, columns, options, expected):
    frame = pd.DataFrame({"age": AGES, **columns})
    for source in (
        frame,
        frame.set_index("age"),
        saved(frame.to_csv(index=False, sep=";", decimal=",")),
    ):
        assert at_70(life_table(source, **options)) == expected


def test_what_is_guessed_is_said(saved):
    with pytest.warns(JaxsurvWarning, match="first is taken as female"):
        table = life_table(
            saved(text(["age", "mx", "", "mx"], *([a, 0.6 * x, "", x] for a, x in enumerate(MALE))))
        )
    assert at_70(table) == {"female": 0.6, "male": 1}
    with pytest.warns(JaxsurvWarning, match="taken as hazards per year"):
        life_table(pd.DataFrame({"age": AGES, 2019: MALE}))
    with pytest.warns(JaxsurvWarning, match="where about 0.05 is usual"):
        life_table(pd.DataFrame({"age": AGES, "hazard": np.cumsum(MALE)}))
    with pytest.warns(JaxsurvWarning, match=r"year 2019 are 0.003\d times"):
        life_table(
            pd.DataFrame({"age": AGES, 2017: MALE, 2018: MALE, 2019: MALE / 365}), kind="rate"
        )


def test_tables_that_are_refused(saved):
    with pytest.raises(InputError, match="birth cohorts"):
        life_table(saved(hmd("male", "cohort")))
    with pytest.raises(InputError, match="does not start at 1"):
        life_table(pd.DataFrame({"age": AGES, "survival": np.exp(-np.cumsum(MALE))}))
    with pytest.raises(InputError, match="is for whom"):
        life_table([pd.DataFrame({"age": AGES, "rate": x}) for x in HAZARD.values()])
    with pytest.raises(InputError, match="between the ages 65 and 75"):
        life_table(pd.DataFrame({"age": GROUPS, "rate": MALE[STARTS]}).drop(15))


def test_missing_codes_are_for_the_values(saved):
    path = saved(text(["age", "rate"], *enumerate(MALE[:-1]), [100, 99]))
    assert rate(life_table(path, na=99), 100.5, 0) == pytest.approx(MALE[99])


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("net_survival", {"at": 0.5}),
        ("net_logrank", {"group": "sex"}),
        ("net_survival_regression", {"at": 0.7, "covariates": "1"}),
        ("mortality_ratio", {}),
    ],
)
def test_an_analysis_says_how_its_table_was_understood(name, more):
    given = {"time": "t", "event": "dead", "age": "age", "time_unit": "years", "life_table": LONG}
    result = getattr(jaxsurv, name)(pd.concat([PATIENTS] * 20), **given, **more)
    assert "hazards per year (column 'rate'): ages 0 to 100, no years, by sex" in result.description


def written(path, *rows, separator=","):
    path.write_text(text(*rows, separator=separator), "utf-8")
    return path


def dying(hazard):
    return -np.expm1(-hazard)


def test_ons_with_each_sex_above_its_ages(tmp_path):
    top = [["Males", None, None, "Females"], ["age", "mx", None, "age", "mx"]]
    rows = [[a, x, None, a, 0.6 * x] for a, x in enumerate(MALE)]
    table = life_table(workbook(tmp_path / "a.xlsx", {"2018-2020": top + rows}))
    assert at_70(table) == {"male": 1, "female": 0.6}
    shifted = [[*row[:3], row[3] + 1, row[4]] for row in rows]
    with pytest.raises(InputError, match="differs from the ages beside it"):
        life_table(workbook(tmp_path / "a.xlsx", {"2018-2020": top + shifted}))


@pytest.mark.parametrize("periods", [{"2018/20": 1}, {"2015/17": 2, "2018/20": 1}])
@pytest.mark.parametrize(
    "changed",
    [
        lambda row: [row],
        lambda row: [[], row, []] if "/" in row[0] else [row],
        lambda row: [[str(x).upper() for x in row]],
        lambda row: [[*row[1:], row[0]]],
    ],
)
def test_destatis_has_units_flags_and_a_section_for_each_period(periods, changed, tmp_path):
    names = ["Sterbewahrscheinlichkeit [q(x)]", "", "Gestorbene [d(x)]", ""]
    rows = [
        ["Sterbetafel"],
        ["", "männlich", "", "", "", "weiblich", "", "", ""],
        ["", *names, *names],
    ]
    rows.append(["", *["Ziffer", "Ziffer", "Anzahl", "Anzahl"] * 2])
    for period, scale in periods.items():
        rows.append([period, *[""] * 8])
        for age, x in enumerate(scale * MALE):
            own = [[str(dying(y)).replace(".", ","), "e", 50, "e"] for y in (x, 0.6 * x)]
            rows.append([f"{age} Jahre", *own[0], *own[1]])
    rows = [x for row in rows for x in changed(row)]
    table = life_table(written(tmp_path / "a.csv", *rows, ["Stand: heute"], separator=";"))
    for period, scale in periods.items():
        assert at_70(table, int(period[:4])) == {"male": scale, "female": 0.6 * scale}


def test_social_security_has_an_mx_that_is_no_rate(tmp_path):
    rows = [[2019, a, dying(x), 40_000 - 300 * a] for a, x in enumerate(MALE)]
    table = life_table(written(tmp_path / "a.csv", ["Males"], ["Year", "x", "q(x)", "M(x)"], *rows))
    assert at_70(table) == {"": 1}


def canada(place, scale, sex, age, x):
    elements = {
        "Number of survivors at age x (lx)": 1e5 - age,
        "Margin of error of the death probability (m.e.(qx))": 0.001,
        "Death probability between age x and x+1 (qx)": dying(scale * x),
        "Number of life years lived between age x and x+1 (Lx)": 1e5 - age,
    }
    return [
        {"REF_DATE": "2018/2020", "GEO": place, "DGUID": f"A{place}", "Age group": f"{age} years"}
        | {
            "Sex": f"{sex.title()}s",
            "Element": name,
            "VECTOR": f"v{place}{age}{sex}",
            "VALUE": value,
        }
        for name, value in elements.items()
    ]


def eurostat(place, scale, sex, age, x):
    figures = {
        "LIFEXP:Life expectancy at given exact age (ex)": 9,
        "DEATHRATE:Age specific death rate (Mx)": scale * x,
    }
    return [
        {"indic_de": name, "sex": f"{sex[0].upper()}:{sex.title()}s", "age": f"Y{age}:{age} years"}
        | {"geo": place, "TIME_PERIOD": 2019, "OBS_VALUE": value}
        for name, value in figures.items()
    ]


def eurostat_labels(*cell):
    return [{key: str(x).split(":")[-1] for key, x in row.items()} for row in eurostat(*cell)]


def who_portal(place, scale, sex, age, x):
    return [
        {"Indicator": "nMx - age-specific death rate between ages x and x+n", "Location": place}
        | {"Period": 2019, "Dim1 type": "Sex", "Dim1": sex.title(), "Dim1ValueCode": f"SEX_{sex}"}
        | {
            "Dim2 type": "Age Group",
            "Dim2": f"{age} years",
            "FactValueNumeric": scale * x,
            "Value": 0,
        }
    ]


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize(
    ("layout", "column"),
    [(canada, "GEO"), (eurostat, "geo"), (eurostat_labels, "geo"), (who_portal, "Location")],
)
def test_one_of_several_countries(layout, column, as_file, tmp_path):
    source = pd.DataFrame(
        row
        for place, scale in {"North": 1, "South": 1.5}.items()
        for sex, own in HAZARD.items()
        for age, x in enumerate(own)
        for row in layout(place, scale, sex, age, x)
    )
    if as_file:
        source.to_csv(source := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=f'such as "{column}=North"'):
        jaxsurv.net_survival(PATIENTS, **GIVEN, date="dx", life_table=source)
    table = life_table(source, where=f"{column}=South")
    found = sorted(rate(table, 70.2, 2019.5, i) for i in range(len(table.strata)))
    assert_allclose(found, np.array([0.9, 1.5]) * MALE[70])


def test_where_sees_what_headers_and_text_hold(tmp_path):
    rows = [
        [f"{y}.0", f"{a} Jahre", k * x, 0.6 * k * x]
        for y, k in ((2018, 1), (2019, 2))
        for a, x in enumerate(MALE)
    ]
    path = written(
        tmp_path / "a.csv", ["Death rates"], ["Vuosi", "Alter", "Males", "Females"], *rows
    )
    for where in (
        "SEX=female and year > 2018 and age <= 90",
        ["vuosi=2019", "Alter <= 90", "sex != male"],
        {"Sex": "female", "year": 2019, "age": range(91)},
    ):
        table = life_table(path, year="Vuosi", where=where)
        assert (table.ages, table.years, at_70(table)) == ((0, 90), (2019, 2019), {"female": 1.2})
    with pytest.raises(InputError) as refusal:
        life_table(path, year="Vuosi", where="geo=DE")
    assert "(in --life-table-where) is not in the life table" in as_flags(str(refusal.value))


def test_a_chosen_stratum_is_stated_and_checked():
    source = pd.concat([LONG.assign(race="white"), LONG.assign(race="black", rate=2 * LONG.rate)])
    table = life_table(source, where="race=black")
    assert repr(table).endswith("by sex, where race=black")
    run = partial(jaxsurv.net_survival, **GIVEN, life_table=table)
    with pytest.warns(JaxsurvWarning, match="'black' alone, but column 'race' holds 'white'"):
        run(PATIENTS.assign(race="white"))
    run(PATIENTS.assign(race="Black"))
    run(PATIENTS.assign(race=2), match={"race": ("race", {2: "black"})})


def test_a_doubt_about_every_sheet_is_given_once(tmp_path):
    rows = [["age", "mx", "mx"], *([a, x, 0.6 * x] for a, x in enumerate(MALE))]
    with pytest.warns(JaxsurvWarning, match="two columns called") as given:
        life_table([written(tmp_path / f"{year}.csv", *rows) for year in (2018, 2019)])
    assert len(given) == 1


def test_a_way_out_for_any_layout(tmp_path):
    rows = [[c, 2019, a, x * k] for c, k in {"A": 1, "B": 2}.items() for a, x in enumerate(MALE)]
    path = written(
        tmp_path / "a.csv", ["x", "y", "z", "w"], ["land", "vuosi", "ikä", "luku"], *rows
    )
    options = {"header": 2, "value": "luku", "kind": "rate", "year": "vuosi", "where": "land=B"}
    with pytest.raises(InputError, match=r"among 'land', 'vuosi', 'ikä', 'luku'.*`age`"):
        life_table(path, header=2)
    with pytest.raises(InputError, match="Did you mean 'ikä'"):
        life_table(path, age="ika", **options)
    assert at_70(table := life_table(path, age="ikä", **options)) == {"": 2}
    PATIENTS.assign(dx="2019-01-01").to_csv(tmp_path / "b.csv")
    flags = [f"--life-table-{name}={x}" for name, x in (options | {"age": "ikä"}).items()]
    flags += [f"--{name.replace('_', '-')}={x}" for name, x in GIVEN.items()]
    words = [
        "net-survival",
        str(tmp_path / "b.csv"),
        f"--life-table={path}",
        "--format=json",
        *flags,
    ]
    found = json.loads(CliRunner().invoke(main, words).stdout)["summary"][0]["estimate"]
    assert (
        found == jaxsurv.net_survival(PATIENTS, **GIVEN, life_table=table).summary()["estimate"][0]
    )


def test_tables_of_different_populations_are_not_joined_silently(tmp_path):
    def of(people, sex):
        rows = [[a, x] for a, x in enumerate(HAZARD[sex])]
        title = [f"Table {len(sex)}. Life table for {people} {sex}s: 2019"]
        return written(tmp_path / f"{people}{len(sex)}.csv", title, ["age", "mx"], *rows)

    assert at_70(life_table([of("white", "male"), of("white", "female")])) == {
        "male": 1,
        "female": 0.6,
    }
    with pytest.warns(JaxsurvWarning, match="differ in 'black', 'white'"):
        life_table([of("white", "male"), of("black", "female")])


def test_a_table_that_ends_early_in_some_years():
    table = pd.concat([LONG[LONG["age"] <= 85].assign(year=2000), LONG.assign(year=2010)])
    given = GIVEN | {"date": "dx", "life_table": table}
    with pytest.warns(JaxsurvWarning, match=r"2\d% of the follow-up .* as low as 85"):
        jaxsurv.net_survival(PATIENTS, **given)
    jaxsurv.net_survival(PATIENTS.assign(dx="2010-01-05"), **given)
    jaxsurv.net_survival(PATIENTS.assign(age=80), **given)
