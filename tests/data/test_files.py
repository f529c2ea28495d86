import gzip
import io

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, read_table
from jaxsurv.cli.output import check_destinations
from jaxsurv.writing import write_atomically

CLEAN = (
    "days,dead,größe,arm,seen\n"
    + "1234,1,1.5,drug,2010-04-03\n20,0,,none,2010-12-25\n7,1,-2.25,drug,2011-01-02\n"
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234")


def dated(style):
    return pd.read_csv(io.StringIO(CLEAN), parse_dates=["seen"]).to_csv(
        index=False, date_format=style
    )


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands": CLEAN.replace("1234", '"1,234"'),
    "title": "Export of May, final\n\n" + CLEAN,
    "padded title": "Export,,,,\n,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n") + ",,,,\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "label case": CLEAN.replace("drug", "DRUG", 1),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "booleans": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    **{
        style: dated(style)
        for style in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y/%m/%d %H:%M")
    },
}


def same(found):
    expected = pd.read_csv(io.StringIO(CLEAN), parse_dates=["seen"])
    assert_frame_equal(found.reset_index(drop=True), expected, check_dtype=False)


@pytest.mark.filterwarnings("ignore:The file is not Unicode", "ignore:In column 'arm'")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_text_reads_alike(saved, form):
    same(read_table(saved(FORMS[form])))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_each_binary_format_reads_alike(tmp_path, suffix):
    import pyreadstat

    path = str(tmp_path / f"data.{suffix}")
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["seen"]).rename(columns={"größe": "size"})
    coded = frame.assign(arm=[1, 2, 1])
    labels = {
        "variable_value_labels": {"arm": {1: "drug", 2: "none"}, "dead": {0: "alive", 1: "died"}}
    }
    {
        "xlsx": lambda: frame.to_excel(path, index=False, startrow=2, startcol=1),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: pyreadstat.write_dta(coded, path, **labels),
        "sav": lambda: pyreadstat.write_sav(coded, path, **labels),
        "xpt": lambda: pyreadstat.write_xport(frame, path),
    }[suffix]()
    same(read_table(path).rename(columns={"size": "größe"}).astype({"arm": str}))


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "line 2: '1,234'.*decimal", {"decimal": "comma"}, 1.234),
        ("a;b\n1.234;1\n2.500;2\n", "two ways", {"decimal": "comma"}, 1234),
        ('a,b\n"1,234",1\n5,2\n', "two ways", {"decimal": "point"}, 1234),
        (
            "a,b\n03/04/2010,1\n",
            "date_order",
            {"date_order": "month_first"},
            pd.Timestamp("2010-03-04"),
        ),
        ("a,b\n1,1\nunknown,2\n0,3\n", "line 3: 'unknown'", {"na": "unknown"}, 1),
        ("a,b\n1,1\n3a,2\n2,3\n", "mostly numbers", {"text": ["a"]}, "1"),
    ],
)
def test_what_is_ambiguous_is_refused_until_settled(saved, content, message, option, value):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))
    assert read_table(saved(content), **option)["a"].iloc[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "5,1\n", "Line 5 has 2 cells"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 6 cells"),
        (CLEAN + "Total,2,,,\n", "sum up"),
        ("1,2\n3,4\n", "column names"),
        ("", "empty"),
        (b"PK\x03\x04 broken", "cannot be read"),
    ],
)
def test_damaged_files_are_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))


def test_analyses_take_files_dates_and_other_tables(saved, gbsg):
    import polars
    import pyarrow

    given = {"time": "rfstime", "event": "status", "exposure": "hormon", "tau": 1000}
    data = gbsg.rename(columns={"age": "âge at entry"}).assign(note=["?", *range(len(gbsg) - 1)])
    given["confounders"] = "`âge at entry` + log(size)"
    expected = jaxsurv.rmst(data, **given).summary()
    path = saved(data.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=","))
    plain = data.drop(columns="note")
    for each in (path, polars.from_pandas(plain), pyarrow.Table.from_pandas(plain)):
        assert_frame_equal(jaxsurv.rmst(each, **given).summary(), expected)
    began = pd.Timestamp("1984-07-01") + pd.to_timedelta(data.index, "D")
    dates = data.assign(began=began, rfstime=began + pd.to_timedelta(data["rfstime"], "D"))
    path = saved(dates.to_csv(index=False, date_format="%d/%m/%Y"))
    assert_frame_equal(jaxsurv.rmst(path, **given, origin="began").summary(), expected)
    with pytest.raises(InputError, match=r"'note' is mostly numbers.*line 2"):
        jaxsurv.rmst(path, **given | {"exposure": "note"}, origin="began")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_life_tables_use_the_same_reader(saved, encoding):
    table = pd.DataFrame(
        {
            "Age": [*range(100), "100+"],
            "Sex": "male",
            "qx": [0.0001 * 1.08**age for age in range(101)],
        }
    )
    path = saved(
        ("Deaths by age\n\n" + table.to_csv(index=False, sep=";", decimal=",")).encode(encoding)
    )
    for found, expected in zip(
        *(jax.tree.leaves(jaxsurv.life_table(x)) for x in (path, table)), strict=True
    ):
        assert_allclose(found, expected)


def test_options_outrank_habit(saved):
    path = saved("a,b\n9,03.04.2020\n-99,01.02.2020\n")
    assert read_table(path, na="-99")["a"].fillna(0).tolist() == [9, 0]
    assert [read_table(path, date_order=x)["b"].iloc[0].month for x in (None, "month_first")] == [
        4,
        3,
    ]


def test_an_output_whose_links_form_a_loop(tmp_path):
    (path := tmp_path / "a.csv").symlink_to(path)
    for write in (lambda: check_destinations([], path), lambda: write_atomically(path, b"")):
        with pytest.raises(InputError, match="cannot be written"):
            write()
