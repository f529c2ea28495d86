"""Reading a million rows beside pandas, and how quickly each limit is refused under a cap of 4 GB.

Each reading is a process of its own. Memory is the peak less what the imports took.
"""

import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROWS, REPEATS, CAP = 1_000_000, 5, 4_000_000 * 1024


def kilobytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def read_once(reader: str, path: str) -> None:
    from jaxsurv import InputError, read_table

    separator = "\t" if path.endswith("tsv") else ","
    peers = {
        "pandas": lambda: pd.read_csv(path, sep=separator),
        "arrow": lambda: pd.read_csv(path, sep=separator, engine="pyarrow"),
    }
    if reader == "capped":
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    before, start = kilobytes("VmRSS"), time.perf_counter()
    try:
        outcome = len(peers.get(reader, lambda: read_table(path))())
    except InputError as error:
        outcome = str(error)
    print(json.dumps([time.perf_counter() - start, (kilobytes("VmHWM") - before) / 1024, outcome]))


def measured(reader: str, path: Path) -> list:
    return json.loads(subprocess.check_output([sys.executable, __file__, reader, str(path)]))


def tables(folder: Path) -> dict[str, Path]:
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": np.arange(ROWS),
            "time": random.exponential(5, ROWS).round(4),
            "dead": random.integers(0, 2, ROWS),
            "arm": random.choice(["drug", "placebo"], ROWS),
            "age": random.uniform(30, 90, ROWS).round(1),
            "size": np.where(
                random.uniform(size=ROWS) < 0.1, np.nan, random.gamma(3, 8, ROWS).round(2)
            ),
            "dx": pd.Timestamp("2000-01-01") + pd.to_timedelta(random.integers(0, 7000, ROWS), "D"),
            **{f"x{i}": random.normal(size=ROWS) for i in range(3)},
        }
    )
    names = {"CSV": "plain.csv", "TSV": "plain.tsv", "CSV with text identifiers": "ids.csv"}
    data.to_csv(folder / "plain.csv", index=False)
    data.to_csv(folder / "plain.tsv", index=False, sep="\t")
    ids = [f"PT-{x:08X}" for x in random.choice(2**32, ROWS, replace=False)]
    data.assign(id=ids).to_csv(folder / "ids.csv", index=False)
    return {what: folder / name for what, name in names.items()}


def oversized(folder: Path) -> dict[str, Path]:
    def packed(name: str, head: bytes, block: bytes, times: int) -> Path:
        (folder / name).write_bytes(gzip.compress(head) + gzip.compress(block, 1) * times)
        return folder / name

    with (folder / "large.csv").open("wb") as file:
        file.truncate(5 * 2**30)
    pd.DataFrame({"t": np.zeros(51_000_000, "int8")}).to_parquet(folder / "rows.parquet")
    wide = b",".join(b"x%d" % i for i in range(60_000)) + b"\n"
    return {
        "5 GB": folder / "large.csv",
        "5 GB once unpacked": packed(
            "bytes.csv.gz", b"t,note\n", (b"1," + b"x" * 1021 + b"\n") * 1024, 5120
        ),
        "54 million rows, gzipped": packed("rows.csv.gz", b"t,dead\n", b"1,0\n" * 10**6, 54),
        "51 million rows of Parquet": folder / "rows.parquet",
        "60,000 columns": packed("wide.csv.gz", wide, b"1," * 59_999 + b"1\n", 100),
        "2.5 billion cells": packed(
            "cells.csv.gz",
            b",".join(wide.split(b",")[:100]) + b"\n",
            (b"," * 99 + b"\n") * 10**4,
            2500,
        ),
        "a line of 1 GB": packed("line.csv.gz", b"t,note\n1,", b"x" * 2**20, 1024),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(
            "| File | jaxsurv | pandas | pandas on Arrow | Time | Memory |\n|---|---|---|---|---|---|"
        )
        for what, path in tables(Path(folder)).items():
            runs = [
                [measured(reader, path) for reader in ("jaxsurv", "pandas", "arrow")]
                for _ in range(REPEATS)
            ]
            assert all(each[2] == ROWS for pair in runs for each in pair)
            ours, theirs, arrow = np.median(runs, axis=0)
            cells = [f"{x[0]:.2f} s, {x[1]:.0f} MB" for x in (ours, theirs, arrow)]
            print(
                f"| {what} | {' | '.join(cells)} | {ours[0] / theirs[0]:.2f}× | "
                f"{ours[1] / theirs[1]:.2f}× |"
            )
        for what, path in oversized(Path(folder)).items():
            seconds, memory, message = measured("capped", path)
            print(f"{what}: {seconds:.1f} s, {memory:.0f} MB. {message}")


if __name__ == "__main__":
    read_once(*sys.argv[1:]) if sys.argv[1:] else main()
