from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsurv import InputError
from jaxsurv.results.plots.flow import FlowPlot
from jaxsurv.results.plots.forest import ForestPlot
from tests.results.drawn import drawn, row_labels, texts


def forest(rows, **fields):
    table = pd.DataFrame(rows, columns=["estimate", "conf_low", "conf_high"])
    labels = [f"x{row}" for row in range(len(rows))]
    return ForestPlot(table, labels, "With 90% intervals", "Hazard ratio", **fields)


SUBGROUPS = forest(
    [(0.7, 0.5, 0.9), (0.6, 0.2, 1.8), (0.8, 0.6, 1.1), (12.0, 3.0, np.inf)],
    log_axis=True,
    sections=["", "Age", "Age", "Stage"],
    columns={
        "Events/patients": ["9/30", "4/10", "5/20", "9/30"],
        "P for interaction": ["", "0.4", "", ""],
    },
    overall=0,
)
STEPS = pd.DataFrame(
    {
        "step": [
            "Registry",
            "Not an adult with a confirmed diagnosis made from 2005 to 2015",
            "Missing",
        ],
        "removed": [0, 1200, 35],
        "remaining": [12000, 10800, 10765],
    }
)


def assert_legible(ax, shown):
    boxes = [text.get_window_extent() for text in shown if text.get_text()]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_subgroup_forest_has_headings_columns_and_a_diamond():
    ax = drawn(SUBGROUPS, dpi=100)
    line = {text.get_text(): text.xy[1] for text in ax.texts}
    rows = ax.get_yticks()
    assert rows[0] < line["Age"] < rows[1] < rows[2] < line["Stage"] < rows[3]
    assert (line["0.4"], line["5/20"], line["0.60 (0.20 to 1.80)"]) == (
        line["Age"],
        rows[2],
        rows[1],
    )
    assert {"Hazard ratio (90% CI)", "12.00 (3.00 to ∞)"} <= set(line)
    assert_allclose(ax.lines[1].get_data(), [[0.6, 0.8, 12], rows[1:]])
    assert_allclose(ax.patches[0].get_xy()[:3, 0], [0.5, 0.7, 0.9])
    assert_allclose(ax.lines[-1].get_xdata(), 0.7)
    assert_legible(ax, [*ax.texts, *ax.get_yticklabels()])


def test_intervals_beyond_the_range_end_in_arrows_and_keep_their_numbers():
    ax = drawn(
        SUBGROUPS, xlim=(0.4, 1.5), digits=1, labels={"Age = x1": "Young", "Stage": "Extent"}
    )
    arrows = {x.get_marker(): x.get_ydata().tolist() for x in ax.lines if x.get_marker() in "<>"}
    rows = ax.get_yticks()
    assert arrows == {"<": [rows[1]], ">": [rows[1], rows[3]]}
    assert {"0.6 (0.2 to 1.8)", "Extent"} <= set(texts(ax)) and row_labels(ax)[1] == "Young"
    with pytest.raises(InputError, match="must be positive"):
        drawn(SUBGROUPS, xlim=(0, 2))


@pytest.mark.parametrize(
    ("rows", "ratios", "shown"),
    [
        ([(154.5, 57.01, 251.9), (-0.2, -60.3, 59.9)], False, "0 (−60 to 60)"),
        ([(0.0512, 0.011, 0.0914), (0.2, 0.1, 0.3)], False, "0.200 (0.100 to 0.300)"),
        ([(0.9987, 0.9975, 0.9998), (2.5, 1.5, 4)], True, "2.500 (1.500 to 4.000)"),
        ([(np.nan, 3, np.inf), (np.nan, np.nan, np.nan)], False, "not reached"),
    ],
)
def test_all_rows_have_the_same_decimal_places(rows, ratios, shown):
    assert shown in texts(drawn(forest(rows, log_axis=ratios)))


@pytest.mark.parametrize(
    ("limits", "ticks"),
    [
        ((0.45, 1.05), "0.5 0.6 0.7 0.8 1"),
        ((0.3, 2.2), "0.3 0.5 0.7 1 1.5 2"),
        ((0.15, 6), "0.2 0.5 1 2 5"),
        ((0.97, 1.05), "0.98 1.00 1.02 1.04"),
        ((0.008, 200), "0.01 0.1 1 10 100"),
    ],
)
def test_ratios_are_ticked_at_round_numbers(limits, ticks):
    ax = drawn(SUBGROUPS, xlim=limits)
    assert " ".join(text.get_text() for text in ax.get_xticklabels()) == ticks


def test_a_diverging_coefficient_and_a_long_title_can_be_drawn():
    plot = replace(
        forest([(30, -9000, 9060), (0.1, 0, 0.2)], ratios=True), title="Long words " * 15
    )
    ax = drawn(plot, dpi=100)
    assert "\n" in ax.get_title("left")
    assert_legible(ax, ax.texts)


@pytest.mark.parametrize("style", [{}, {"size": (3.5, 3), "title": "Flow"}])
def test_the_flow_shows_every_count_inside_its_box(style):
    plot = FlowPlot(STEPS, {"arm = 0": 8000, "arm = 1": 2765})
    ax = drawn(plot, labels={1: "Treated", "Missing": "No stage"}, dpi=100, **style)
    assert [text.replace("\n", " ") for text in texts(ax)] == [
        "Registry n = 12,000",
        f"Excluded (n = 1,200) {STEPS['step'][1]}",
        "Remaining n = 10,800",
        "Excluded (n = 35) No stage",
        "Analysed n = 10,765",
        "arm = 0 n = 8,000",
        "Treated n = 2,765",
    ]
    for text, box in zip(ax.texts, ax.patches, strict=False):
        assert box.get_window_extent().count_contains(text.get_window_extent().corners()) == 4
    assert_legible(ax, ax.texts)


def test_a_flow_without_exclusions_is_one_box_and_has_no_axes():
    assert texts(drawn(FlowPlot(STEPS[:1]))) == ["Registry\nn = 12,000"]
    with pytest.raises(InputError, match="no axes"):
        drawn(FlowPlot(STEPS), xlim=(0, 1))
