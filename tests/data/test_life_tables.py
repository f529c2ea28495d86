import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from jaxsurv.core import Population
from tests.support import reference_data

SLOVENIA = reference_data("slovenia")
SMALL = SLOVENIA.query("year in (1990, 1991)").reset_index(drop=True)


def rate(table, age, date, stratum=0):
    return float(
        Population(
            table, np.array([age * 1.0]), np.array([date * 1.0]), np.array([stratum])
        ).hazard(0.0)[0]
    )


def test_a_life_line_by_hand():
    rows = pd.DataFrame(
        {"age": [50, 51, 50, 51], "year": [2000, 2000, 2001, 2001], "rate": [0.1, 0.2, 0.3, 0.4]}
    )
    line = Population(
        jaxsurv.life_table(rows),
        np.array([50.5, 40]),
        np.array([2000.75, 1900]),
        np.zeros(2, int),
        1 / 12,
    )
    # New year after 3 months and a birthday after 6; then, and for the second person, the nearest row.
    assert_allclose(
        line.cumulative_hazard(np.array([[3], [6], [60]])).T,
        [[0.025, 0.1, 1.9], [0.025, 0.05, 0.5]],
    )
    assert_allclose(12 * line.hazard(np.array([[3], [4], [7]]))[:, 0], [0.1, 0.3, 0.4])


def test_drawn_deaths_invert_the_cumulative_hazard():
    random, key = np.random.default_rng(0), jax.random.key(0)
    line = Population(
        jaxsurv.life_table("us"),
        random.uniform(0, 100, 500),
        random.uniform(1930, 2020, 500),
        random.integers(0, 2, 500),
    )
    accrued = jax.jit(lambda line: line.cumulative_hazard(line.draw_deaths(key)))(line)
    assert_allclose(accrued, jax.random.exponential(key, (500,)), 1e-8)


def test_every_form_of_one_table_gives_the_same_hazards(tmp_path):
    expected = jaxsurv.life_table(SMALL)
    surviving = SMALL.assign(rate=np.exp(-SMALL["rate"]))
    popmort = surviving.rename(columns={"age": "_age", "year": "_year", "rate": "prob"})
    popmort.to_csv(tmp_path / "popmort.csv", index=False)
    wide = SMALL.pivot_table("rate", ["year", "age"], "sex").reset_index()
    lines = [
        f"  {y}  {a}{'+' * (a == 103)}  {f!r}  {m!r}" for y, a, f, m in wide.itertuples(index=False)
    ]
    lines += [f"  {year}  104+  .  ." for year in (1990, 1991)]
    (tmp_path / "Mx_1x1.txt").write_text(
        "Slovenia, Death rates (period 1x1)\n\n  Year   Age   Female   Male\n" + "\n".join(lines)
    )
    for sex, rows in SMALL.groupby("sex"):
        body = "\n".join(
            f"{y} {a} {r!r} 0.5 0.5 9 9 9 9 9" for a, y, _, r in rows.itertuples(index=False)
        )
        (tmp_path / f"{sex}.txt").write_text(
            f"Slovenia, Life tables\n\n Year  Age  mx qx ax lx dx Lx Tx ex\n{body}"
        )
    forms = [
        SMALL.sample(frac=1, random_state=0),
        SMALL.assign(qx=1 - surviving["rate"]).drop(columns="rate"),
        tmp_path / "popmort.csv",
        tmp_path / "Mx_1x1.txt",
        {sex: tmp_path / f"{sex}.txt" for sex in ("male", "female")},
    ]
    for form in forms:
        found = jaxsurv.life_table(form)
        assert (found.strata, found.years) == (expected.strata, (1990, 1991))
        assert_allclose(found.diagonals, expected.diagonals, 1e-10)
    assert "probabilities of surviving (column 'prob')" in repr(jaxsurv.life_table(popmort))


def test_a_row_holds_until_the_next():
    rows = pd.DataFrame(
        {
            "Age": ["0", "1-4", "5+"] * 2,
            "Year": [1950] * 3 + [1960] * 3,
            "deaths": np.arange(1, 7) / 100,
        }
    )
    table = jaxsurv.life_table(rows, value="deaths", kind="rate")
    assert [rate(table, 4.9, 1959.9), rate(table, 70, 1960.1)] == pytest.approx([0.02, 0.06])


def test_the_bundled_us_tables():
    table = jaxsurv.life_table("us_race")
    assert table.columns == ("sex", "race")
    # Life expectancy at birth in 2010 was 81.0 years for women (NCHS).
    us = jaxsurv.life_table("us")
    rates = np.array([rate(us, age, 2010.5, us.strata.index(("female",))) for age in range(110)])
    assert 0.5 + np.exp(-np.cumsum(rates)).sum() == pytest.approx(81.0, abs=0.15)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SMALL.drop(50), r"no value for 1 combinations .*age 50, year 1990"),
        (pd.concat([SMALL, SMALL[7:9]]), "more than one row for 2 combinations"),
        (SMALL.assign(rate=SMALL["rate"] / 365), "per day"),
        (SMALL.assign(rate=SMALL["rate"] * 1000), "per 1,000"),
        (
            SMALL.assign(prob=SMALL["rate"].clip(1e-6, 0.9)).drop(columns="rate"),
            "opposite probability",
        ),
        (SMALL.assign(age=SMALL["age"] * 365), "whole years"),
        (SMALL.rename(columns={"rate": "p"}), "not clear which"),
        (SMALL[~SMALL["age"].between(61, 79)], "no rows between the ages 60 and 80"),
        (SMALL.query("age % 5 == 0 and age != 40"), "between the ages 35 and 45"),
        (SMALL.rename(columns={"year": "birth year"}), "birth cohorts"),
        (SMALL.query("age % 5 == 0 and age < 90").rename(columns={"rate": "qx"}), "skips ages"),
        ("usa", "neither a file nor one of 'us'"),
    ],
)
def test_faulty_tables(table, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.life_table(table)


@pytest.mark.parametrize("header", ["age,year,rate", "Year Age mx"])
def test_a_file_with_a_header_alone(header, tmp_path):
    (tmp_path / "table.txt").write_text(header + "\n")
    with pytest.raises(InputError, match="no rows"):
        jaxsurv.life_table(tmp_path / "table.txt")
