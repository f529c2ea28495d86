"""Delimited text: quotes, totals, identifiers, archives and limits."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning, read_table
from jaxsurv.cli import main
from jaxsurv.data.arguments import read_for
from jaxsurv.data.reading import decoding, delimited, limits
from jaxsurv.data.reading.options import Reading

TINY = b"t,dead\n5,1\n7,0\n9,1\n"
STRAY = 'id\tnote\tt\n1\t"see notes\t5\n2\tok\t7\n3\tsize 2"\t9\n4\tx\t3\n'


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in members.items():
            archive.writestr(name, each)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STRAY, "quote on line 2 is closed only on line 4"),
        (STRAY.replace('2"', '2" wide'), "quote on line 2 is closed only on line 4"),
        (STRAY.replace('2"', "2"), "quote on line 2 is never closed"),
        ('a,b\n1,"x\n2,"y"\n3,z\n', "quote on line 2"),
        ('a,b\n1,x\n2,"y', "quote on line 3 is never closed"),
    ],
)
def test_a_stray_quote_swallows_no_rows(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))
    assert len(read_table(saved(content), quotes="literal")) == len(content.splitlines()) - 1


@pytest.mark.parametrize("block", [7, 2**20])
def test_a_quoted_cell_may_span_lines_and_blocks(saved, monkeypatch, block):
    monkeypatch.setattr(decoding, "BLOCK", block * 3)
    table = read_table(
        saved('id,note,t\r\n1,"a\r\n\r\n""b"", ü",5\r\n\r\n2, "c, d",7\r\n3,5" wide,9')
    )
    assert table["note"].tolist() == ['a "b", ü', "c, d", '5" wide']
    assert table.index.tolist() == [2, 6, 7]
    assert len(read_table(saved(STRAY), quotes="enclose")) == 2


@pytest.mark.parametrize(
    "last",
    [",24,2,235", "Total,24,2,235", "All,24,2,235", "Mean,6,0.5,58.75", "10,24,2,235", "Total:,,,"],
)
def test_a_row_of_totals_is_no_patient(saved, last):
    with pytest.raises(InputError, match=r"Line 6 .* sum up"):
        read_table(saved(f"id,t,dead,age\n1,5,1,50\n2,7,0,60\n3,3,1,70\n4,9,0,55\n{last}\n"))


@pytest.mark.parametrize(
    "last", ["Total gastrectomy,9,1", "Total,9,1", "Mean,4,0", ",9,1", "None,15,1"]
)
def test_a_patient_is_no_row_of_totals(saved, last):
    assert (
        len(read_table(saved(f"surgery,t,dead\nPartial,5,1\nPartial,7,0\nNone,3,1\n{last}\n"))) == 4
    )


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize(
    "ids",
    [
        [12345678901234567, 12345678901234568, 12345678901234569],
        [12345678901234567, None, 12345678901234569],
        ["123456789012345678901", "123456789012345678902", "3"],
        ["042", "42", "42"],
        ["007", "012", "300"],
        ["aB3", "Ab3", "c4"],
        ["0x1F", "0x20", "0x21"],
    ],
)
def test_identifiers_stay_exact(saved, separator, ids):
    text = "".join(f"{x or ''}{separator}1\n" for x in ["id", *ids]).replace("1\n", "t\n", 1)
    assert [None if pd.isna(x) else x for x in read_table(saved(text))["id"]] == ids


@pytest.mark.parametrize("word", ["Unknown", "not recorded", "?"])
def test_a_common_word_for_unknown_does_not_make_numbers_labels(saved, word):
    path = saved("t,size\n" + f"1,{word}\n" * 5 + "2,45\n3,12\n")
    with pytest.raises(InputError, match="'size' is mostly numbers"):
        read_table(path)
    assert read_table(path, na={"size": word})["size"].sum() == 57
    assert read_table(saved("t,stage\n1,1\n2,2a\n3,2a\n4,3b\n"))["stage"].nunique() == 3


def test_missing_codes_by_column(saved):
    path = saved("nodes,age\n0,99\n3,60\n99,70\n")
    for na in ({"nodes": 99}, {"NODES": [98, 99.0]}, ["nodes=99"]):
        assert read_table(path, na=na).isna().sum().tolist() == [1, 0]
    with pytest.warns(JaxsurvWarning, match="blanked a value of 'age'"):
        assert read_table(path, na=99).isna().sum().tolist() == [1, 1]
    with pytest.raises(InputError, match="Did you mean 'nodes'"):
        read_table(path, na={"node": 99})


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TINY),
        bz2.compress(TINY),
        lzma.compress(TINY),
        zipped(**{"a/data.csv": TINY, "README.txt": "Notes", "__MACOSX/._data.csv": "x"}),
        zipped(**{"data.csv.gz": gzip.compress(TINY)}),
        TINY.replace(b",", b" "),
        b"A title, in words\n\n    t  dead\n    5     1\n    7     0\n    9     1\n",
        b'"t" "dead"\n"1" 5 1\n"2" 7 0\n"3" 9 1\n',
    ],
    ids=["gzip", "bzip2", "xz", "zip", "nested", "spaces", "aligned", "row names"],
)
def test_archives_and_spaces(saved, content):
    assert read_table(saved(content))[["t", "dead"]].to_numpy().tolist() == [[5, 1], [7, 0], [9, 1]]


def test_an_archive_of_several_tables_needs_a_choice(saved):
    path = saved(zipped(**{"a.csv": TINY, "b.csv": "x\n1\n"}), "data.zip")
    with pytest.raises(InputError, match=r"holds 'a\.csv', 'b\.csv'"):
        read_table(path)
    assert read_table(path, sheet="b.csv").columns.tolist() == ["x"]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.4", "PDF"),
        (b'[\n {"t": 1}]', "JSON"),
        (b"<html><table>", "HTML"),
        (b'<Properties xmlns="a">', "XML"),
        (b"SQLite format 3\0", "SQLite"),
        (gzip.compress(b"RDX3\nX\n"), "RData"),
        (zipped(**{"content.xml": "x"}), "OpenDocument"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_format_that_is_not_read_is_named(saved, content, name):
    with pytest.raises(InputError, match=name):
        read_table(saved(content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda x: zipped(a=x)])
@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_ROWS", "rows"), ("MAX_BYTES", "GB"), ("MAX_COLUMNS", "columns"), ("MAX_CELLS", "cells")],
)
def test_limits(saved, monkeypatch, pack, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"over the limit of .* {message}"):
        read_table(saved(pack(TINY)))


def test_only_the_named_columns_are_converted(saved):
    path = saved("id,dx,exit,note,t\n1,03/04/2010,25/12/2011,x,\n2,01/02/2010,01/01/2012,y,4\n")
    table = read_for(path, ["log(T)"], Reading())
    assert (table["t"].tolist()[1], table["note"].count(), len(table)) == (4, 0, 2)
    # The order of its dates shows only in another column.
    assert read_for(path, ["dx"], Reading())["dx"].dt.month.tolist() == [4, 2]
    with pytest.raises(InputError, match="Did you mean 'note'"):
        jaxsurv.rmst(path, time="t", event="id", exposure="notes", tau=1)


def test_a_command_reads_standard_input_and_gathers_repeated_flags(gbsg):
    words = (
        "rmst - --time rfstime --event status --exposure hormon --format csv --tau 365 --tau 730 "
    )
    words += "--confounders age --confounders nodes --level 0.8 --level 0.9"
    done = CliRunner().invoke(main, words, input=gzip.compress(gbsg.to_csv().encode()))
    given = {"time": "rfstime", "event": "status", "exposure": "hormon", "level": 0.9}
    expected = jaxsurv.rmst(gbsg, **given, tau=[365, 730], confounders="age + nodes").summary()
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(done.stdout))["conf_low"], expected["conf_low"]
    )
    assert "--level is given more than once" in done.stderr


def test_describe(saved):
    path = saved("t;arm;dx;size\n1,5;a;25.12.2010;3\n2;b;;x\n;a;01.01.2011;4\n")
    lines = CliRunner().invoke(main, ["describe", str(path)]).stdout.splitlines()
    assert lines[0].startswith("3 rows and 4 columns, from utf-8 text, with ';' between cells")
    assert [" ".join(line.split()) for line in lines[3:7]] == [
        "t numbers, with decimal commas 1 2 1.5 (1), 2 (1)",
        "arm text 0 2 'a' (2), 'b' (1)",
        "dx dates, day first 1 2 2010-12-25 to 2011-01-01",
        "size in doubt 0 3 '3' (1), '4' (1), 'x' (1)",
    ]
    assert "(first at line 3: 'x')" in lines[8]


@pytest.mark.parametrize("late", ["2.5", "NA", "n/a", '"1,234.5"', "high"])
def test_a_long_file_is_read_as_a_short_one_is(saved, monkeypatch, late):
    monkeypatch.setattr(decoding, "BLOCK", 2**16)
    lines = [f"{i},{i / 8},{'ab'[i % 2]}\n" for i in range(limits.MANY_ROWS + 9)]
    path = saved("id,x,arm\n" + "".join(lines) + f"\n,,\n7,{late},a\n")
    found = read_table(path, strict=False)
    monkeypatch.setattr(delimited, "MANY_ROWS", 10**9)
    pd.testing.assert_frame_equal(found, expected := read_table(path, strict=False))
    assert (found.attrs, found.index[-1]) == (expected.attrs, len(lines) + 4)
    assert (found["x"].dtype.kind == "f") == (late != "high")


def test_infinity_is_a_number_among_numbers(saved):
    table = read_table(saved("x,site\n1.5,Inf\nInf,Sup\n-inf,Inf\n"))
    assert table.to_dict("list") == {"x": [1.5, np.inf, -np.inf], "site": ["Inf", "Sup", "Inf"]}


def test_labels_that_resemble_numbers_or_dates_stay_as_they_are(saved):
    table = read_table(saved("grade,month\nX,May 2010\nX,May 2010\n1,June 2010\n"))
    assert table.to_dict("list") == {
        "grade": [*"XX1"],
        "month": ["May 2010", "May 2010", "June 2010"],
    }
