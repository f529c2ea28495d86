"""A ready study that release 0.1.0 left unfinished.

`lee-rmst/` is that release's checkpoint of `STUDY`, stopped after two of its four batches, and
`lee-rmst.csv` holds its estimates from a run that was not stopped.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxsurv import JaxsurvWarning
from jaxsurv.simulation import open_study, ready_study, run_study

STORED = Path(__file__).with_name("lee-rmst")
STUDY = ready_study("lee-rmst").select(
    ["pseudo", "ipw_km", "g_computation"], exposed=0.5, censored=[0.3, 0.7]
)
RUN = {"replicates": 4, "seed": 7}


def assert_released(result, replicates):
    whole = pd.read_csv(STORED.with_suffix(".csv"))
    expected = whole[whole["replicate"] < replicates].reset_index(drop=True)
    assert_frame_equal(result.estimates(), expected, rtol=1e-7, atol=1e-12)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "study")


def test_it_opens(folder):
    with pytest.warns(JaxsurvWarning, match="unfinished"):
        assert_released(open_study(folder), replicates=2)


def test_it_resumes_to_the_results_of_an_uninterrupted_run(folder):
    saved = {path: path.stat().st_mtime_ns for path in folder.glob("batch-*")}
    resumed = run_study(STUDY, checkpoint=folder, **RUN)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    for result in (resumed, open_study(folder)):
        assert_released(result, replicates=4)
    assert_frame_equal(
        resumed.summary(), run_study(STUDY, batch_size=2, **RUN).summary(), rtol=1e-7
    )
