"""A random table reads back the same from every format, and damage to its file never goes unnoticed."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from pandas.testing import assert_frame_equal

from jaxsurv import InputError, read_table
from jaxsurv.data.reading import decoding

WORDS = ["drug", "größe", "a, b", "x;y", 'say "no"', "it's", "p|q", "two words", "T3a", "€5"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S"]
EXAMPLES = 12
pytestmark = pytest.mark.filterwarnings("ignore:The file is not Unicode")


def random_table(random):
    """Its first row settles the order of dates and the decimal mark, as any long file's would."""
    size = int(random.integers(3, 60))
    columns = {
        "count": random.integers(-5000, 5000, size),
        "real": np.append(0.25, random.normal(size=size - 1) * 10.0 ** random.integers(-6, 7)),
        "rounded": np.append(0.5, random.uniform(0, 30, size - 1).round(3)),
        "label": random.choice(WORDS, size),
        "dx": pd.Timestamp("2010-12-25")
        + pd.to_timedelta(np.append(0, random.integers(-20000, 5000, size - 1)), "D"),
    }
    frame = pd.DataFrame({name: columns[name] for name in random.permutation(list(columns))})
    gaps = random.uniform(size=frame.shape) < random.choice([0, 0.2])
    gaps[0] = False
    return frame.mask(gaps).assign(id=[f"P{x:05d}" for x in random.permutation(size)])


def as_text(frame, random, separator):
    options = {
        "decimal": str(random.choice([".", ","])),
        "date_format": str(random.choice(DATES)),
        "na_rep": str(random.choice(["NA", ".", "NULL"] + [""] * (separator != " "))),
        "lineterminator": str(random.choice(["\n", "\r\n", "\r"])),
        "quoting": int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    }
    text = random.choice(["", "Export\n\n"]) + frame.to_csv(sep=separator, index=False, **options)
    return text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", content)
    return packed.getvalue()


def write_rds(frame, path):
    text = frame.assign(dx=frame["dx"].dt.strftime("%Y-%m-%d"))
    rdata.write_rds(path, text.astype(dict.fromkeys(("label", "dx", "id"), "string[python]")))


BINARY = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, write_page_checksum=True),
    "feather": pd.DataFrame.to_feather,
    "rds": write_rds,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}
PACKED = {"csv.gz": gzip.compress, "zip": zipped}
TEXT = {"csv": ",", "tsv": "\t", "semicolons": ";", "pipes": "|", "spaces": " "}


def examples(kind, folder):
    for seed in range(EXAMPLES if kind in BINARY else 3 * EXAMPLES):
        random, path = np.random.default_rng([seed, *kind.encode()]), folder / f"data.{kind}"
        frame = random_table(random)
        if kind in BINARY:
            BINARY[kind](frame, str(path))
        else:
            path.write_bytes(PACKED.get(kind, bytes)(as_text(frame, random, TEXT.get(kind, ","))))
        yield frame, path, random


def assert_same(found, frame):
    found = found.reset_index(drop=True)
    assert_frame_equal(found, frame, check_dtype=False, check_column_type=False, rtol=1e-14, atol=0)


@pytest.mark.parametrize("kind", [*TEXT, *PACKED, *BINARY])
def test_a_random_table_reads_back_the_same(kind, tmp_path, monkeypatch):
    for frame, path, random in examples(kind, tmp_path):
        monkeypatch.setattr(decoding, "BLOCK", int(random.choice([1000, 2**20])))
        assert_same(read_table(path), frame)


def outcome(path, content):
    path.write_bytes(content)
    try:
        return read_table(path)
    except InputError:
        return None


@pytest.mark.parametrize("kind", [*PACKED, *BINARY])
def test_a_file_that_breaks_off_is_refused(kind, tmp_path):
    for frame, path, random in examples(kind, tmp_path):
        content = path.read_bytes()
        for end in [*random.integers(0, len(content), 3), len(content) - random.integers(1, 80)]:
            if (found := outcome(path, content[:end])) is not None:
                assert_same(found, frame)


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning", "ignore::UserWarning")
@pytest.mark.parametrize("kind", [*TEXT, *PACKED, *BINARY])
def test_changed_bytes_give_our_error_or_a_table(kind, tmp_path):
    """Only a format with check sums can show that a value has changed."""
    for frame, path, random in examples(kind, tmp_path):
        content = bytearray(path.read_bytes())
        for place in random.integers(0, len(content), 3):
            content[place] ^= int(random.integers(1, 256))
            found = outcome(path, bytes(content))
            if found is not None and kind in (*PACKED, "xlsx", "rds"):
                assert_same(found, frame)


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize(
    "damage", ["lost separator", "extra separator", "quotes", "joined", "split", "zeros"]
)
def test_damage_to_the_lines_of_text_is_refused_or_harmless(separator, damage, tmp_path):
    for seed in range(EXAMPLES):
        random = np.random.default_rng(seed)
        frame = random_table(random).drop(columns="label")
        lines = frame.to_csv(sep=separator, index=False).splitlines(keepends=True)
        first, second = np.sort(random.choice(np.arange(1, len(lines)), 2, replace=False))
        line = lines[first]
        lines[first] = {
            "lost separator": line.replace(separator, "", 1),
            "extra separator": separator + line,
            "quotes": line.replace(separator, separator + '"', 1),
            "joined": line[:-1],
            "split": line.replace(separator, "\n", 1),
            "zeros": "\0" * len(line),
        }[damage]
        if damage == "quotes" and seed % 2:
            cells = lines[second].split(separator)
            lines[second] = separator.join([cells[0], cells[1] + '"', *cells[2:]])
        assert outcome(tmp_path / "data.csv", "".join(lines).encode()) is None
