"""A result's limits and p-value, against sums by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_an_uncensored_rmst_difference_has_the_interval_of_two_means(level):
    rng = np.random.default_rng(0)
    arm = np.arange(300) % 2
    table = pd.DataFrame({"time": rng.exponential(1 + 0.3 * arm), "event": 1, "arm": arm})
    result = jaxsurv.rmst(
        table, time="time", event="event", exposure="arm", tau=2, level=level, small_sample=False
    )
    found = result.summary().set_index("term").loc["difference"]
    lived = table["time"].clip(upper=2).groupby(arm)
    difference = lived.mean()[1] - lived.mean()[0]
    error = np.sqrt((lived.var(ddof=0) / lived.size()).sum())
    limits = stats.norm.interval(level, difference, error)
    assert [found["conf_low"], found["conf_high"]] == pytest.approx(limits)
    assert found["p_value"] == pytest.approx(2 * stats.norm.sf(abs(difference) / error))
