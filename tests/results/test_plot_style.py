import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from jaxsurv.analysis.longitudinal.g_results import curve_plots
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.plots.curves import AtRisk, CurvePlot, intervals_of
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.plots.merging import merged
from jaxsurv.results.plots.net import NetPlot
from tests.results.drawn import bars, drawn, legend_texts, risk_table, row_labels, texts
from tests.support import GBSG

YEAR, AT = 365.241, [365, 730, 1826]
DATA = jaxsurv.load_dataset("gbsg")
NAMES = {0: "Control", 1: "Tamoxifen"}


@pytest.fixture(scope="module")
def curves():
    return jaxsurv.survival_curves(DATA, **GBSG, at=AT, time_unit="days")


@pytest.fixture(scope="module")
def means():
    return jaxsurv.rmst(DATA, **GBSG, confounders="age", tau=1500, time_unit="days")


def counted(group, days):
    return int(((DATA["hormon"] == group) & (DATA["rfstime"] >= days)).sum())


def limits(result, group):
    rows = result.summary().query("term == 'survival' and group == @group")
    return rows[["conf_low", "conf_high"]].to_numpy()


def together(results, kind=None, **style):
    return jaxsurv.plot_together(results, kind, path=io.BytesIO(), dpi=40, **style)


@pytest.mark.parametrize("pooled", [False, True])
def test_risk_in_percent_by_years_moves_curves_intervals_and_counts(curves, pooled):
    result = pickle.loads(pickle.dumps(jaxsurv.pool([curves] * 2) if pooled else curves))
    plain = drawn(result)
    ax = drawn(result, risk=True, percent=True, time_unit="years", at_risk=[0, 2, 5], labels=NAMES)
    for group, name in NAMES.items():
        days, survival = plain.lines[group].get_data()
        assert_allclose(ax.lines[group].get_data(), [days / YEAR, 100 * (1 - survival)])
        assert_allclose(bars(ax.collections[group]), 100 * (1 - limits(result, group)[:, ::-1]))
        assert risk_table(ax)[name] == {t: counted(group, t * YEAR) for t in (0, 2, 5)}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (years)", "Risk of the event (%)")
    assert ax.get_title("left").startswith("Risk, with 95%")


def test_a_risk_fills_the_axes_up_to_the_last_time_shown(curves):
    top = drawn(curves, risk=True, xlim=(0, 731)).get_ylim()[1]
    assert 1 < top / (1 - limits(curves, 0)[1, 0]) < 1.1


def test_the_area_under_the_risk_is_the_time_lost_in_the_new_unit(means):
    ax = drawn(means, risk=True, time_unit="weeks")

    def area(shade):
        x, y = shade.get_paths()[0].vertices.T
        return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2

    common, *extras = map(area, ax.collections)
    assert_allclose(common + np.array(extras), (1500 - means.summary()["estimate"][:2]) / 7)
    assert "τ = 214" in texts(ax)


def test_a_forest_of_times_follows_the_unit_and_the_labels(means):
    ax = drawn(means, "forest", time_unit="years", time_scale=300, labels=NAMES)
    assert_allclose(ax.lines[1].get_xdata(), means.summary()["estimate"][2] / 300)
    assert ax.get_xlabel() == "Difference from Control in RMST (years)"
    assert ax.get_title("left").startswith("Up to 5 years")
    assert row_labels(ax) == ["Tamoxifen"]


def test_an_unknown_unit_is_only_named():
    result = jaxsurv.rmst(DATA, **GBSG, tau=1500)
    ax = drawn(result, time_unit="days")
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[-1]) == ("Time (days)", 2563)
    assert drawn(result, "forest", time_unit="days").get_title("left").startswith("Up to 1500 days")


def test_subgroups_take_the_options_and_refuse_a_shared_level():
    result = jaxsurv.survival_curves(DATA, **GBSG, at=[1826], by="meno", time_unit="days")
    names = {"meno = 0": "Before", "meno = 1": "After", "hormon = 0": "control"}
    ax = drawn(result, "forest", risk=True, percent=True, time_unit="years", labels=names)
    rows = result.summary().query("term == 'difference'")
    assert_allclose(ax.lines[1].get_xdata(), -100 * rows["estimate"])
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(ends, -100 * rows[["conf_high", "conf_low"]])
    assert row_labels(ax) == ["Before", "After"]
    assert (
        ax.get_xlabel().replace("\n", " ") == "Difference from control in risk (percentage points)"
    )
    assert ax.get_title("left").startswith("At 5 years")
    ax = drawn(result, "curves, meno = 1", labels={**NAMES, "meno = 1": "After"})
    assert ax.get_title("left").endswith("\nAfter")
    with pytest.raises(InputError, match="level of both meno and hormon"):
        drawn(result, "forest", labels=NAMES)


def test_the_risk_table_follows_later_changes_to_the_axis(curves):
    ax = drawn(curves)
    ax.set_xlim(0, 1000)
    assert list(risk_table(ax)["hormon = 0"]) == [0, 200, 400, 600, 800, 1000]
    ax.set_xticks([0, 365, 730])
    assert risk_table(ax)["hormon = 1"] == {t: counted(1, t) for t in (0, 365, 730)}
    assert risk_table(drawn(curves, at_risk=False)) is None
    assert list(risk_table(drawn(curves, time_unit="months"))["hormon = 0"])[:3] == [0, 12, 24]


def test_late_entrants_and_exact_ties_are_counted_after_a_change_of_unit():
    rows = AtRisk(np.array([7.0, 21, 35]), np.array([0.0, 7, 21]), np.zeros(3, int))
    steps = np.array([0.0, 35]), np.array([[1], [0.5]]), ["All"], np.array([35.0])
    ax = drawn(CurvePlot(*steps, "", "Time (days)", "", rows), time_unit="weeks")
    assert risk_table(ax) == {"All": {0: 1, 1: 2, 2: 1, 3: 2, 4: 1, 5: 1}}


def test_censoring_marks_lie_on_the_curves_at_the_censoring_times(curves):
    ax = drawn(curves, censor_marks=True, at_risk=False)
    for group in (0, 1):
        times, heights = ax.lines[2 + group].get_data()
        own = DATA[DATA["hormon"] == group]
        assert_allclose(times, np.unique(own.loc[own["status"] == 0, "rfstime"]))
        deaths = own.loc[own["status"] == 1, "rfstime"].value_counts()
        factors = pd.Series({t: 1 - d / counted(group, t) for t, d in deaths.items()})
        assert_allclose(heights, [factors[factors.index <= t].prod() for t in times])


@pytest.mark.parametrize(
    "labels",
    [["A", "B"], {0: "A", 1.0: "B"}, {"hormon = 0": "A", "1": "B"}, {np.int64(0): "A", 1: "B"}],
)
def test_groups_are_named_by_level_by_label_or_in_order(means, labels):
    assert legend_texts(drawn(means, labels=labels)) == [
        "A",
        "B",
        "Area under both",
        "Extra area with B",
    ]
    assert legend_texts(drawn(means, "weights", labels=labels)) == ["A", "B"]


def test_a_plot_takes_the_labels_of_the_tables(means):
    labels = {"hormon": ("Therapy", {0: "A", 1: "B"}), "age": "Age", "meno": {0: "Before"}}
    assert legend_texts(drawn(means, labels=labels))[:2] == ["A", "B"]
    assert row_labels(drawn(means, "balance", labels=labels)) == ["Age"]
    horizons = jaxsurv.rmst(DATA, **GBSG, tau=[500, 1000, 1500], band=True)
    assert "difference from A" in drawn(horizons, "horizons", labels=labels).get_ylabel()
    with pytest.raises(InputError, match="does not show"):
        drawn(means, labels={"hormone": {0: "A"}})
    with pytest.raises(InputError, match="`labels` must be"):
        drawn(means, labels={"hormon": {0: 1}})


def test_a_band_goes_on_to_the_end_of_its_curve():
    ax = drawn(jaxsurv.survival_curves(DATA, **GBSG))
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 0].max() == ax.lines[0].get_xdata()[-1] == 2563
    )


def test_other_legend_entries_and_terms_are_named(means):
    ax = drawn(means, "balance", labels={"age": "Age", "After weighting": "IPTW"})
    assert (row_labels(ax), legend_texts(ax)) == (["Age"], ["Before weighting", "IPTW"])
    swapped = {"hormon = 0": "hormon = 1", "hormon = 1": "hormon = 0"}
    assert legend_texts(drawn(means, labels=swapped))[:2] == ["hormon = 1", "hormon = 0"]
    assert legend_texts(drawn(means, "influence", labels={"Rows": "Women"}))[1] == "Women"


def test_text_ranges_and_size_are_as_given(curves, tmp_path):
    words = {"title": "$\\x$", "xlabel": "X", "ylabel": "Y"}
    path = tmp_path / "plot.png"
    ax = curves.plot(**words, xlim=(None, 900), ylim=(0.5, 1), size=(5, 4), dpi=50, path=path)
    assert [ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel()] == list(words.values())
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 900), (0.5, 1))
    assert pyplot.imread(path).shape[:2] == (200, 250)
    assert drawn(curves, legend=False).get_legend() is None
    ax = drawn(curves, legend="upper right", dpi=100)
    assert ax.get_legend().get_window_extent().x0 > ax.bbox.x0 + ax.bbox.width / 2


def test_the_legend_moves_off_the_curves_or_out_of_the_axes(curves):
    ax = drawn(curves, xlim=(1500, 2600), ylim=(0.4, 1), dpi=100)
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.contains(box.x0, box.y0) and ax.bbox.contains(box.x1, box.y1)
    for line in ax.lines:
        assert not box.count_contains(ax.transData.transform(line.get_xydata()))
    zigzag = pd.DataFrame({"x": np.arange(60), "estimate": np.arange(60) % 2, "course": "a"})
    ax = drawn(LinesPlot(zigzag, "x", ["course"], "", "", ""), dpi=100)
    assert ax.get_legend().get_window_extent().x0 >= ax.bbox.x1


@pytest.mark.parametrize(
    ("kind", "style", "message"),
    [
        ("curves", {"titel": "x"}, "no option `titel`. Did you mean 'title'"),
        ("curves", {"xlim": (5, 1)}, "`xlim` must be two numbers"),
        ("curves", {"xlim": (9000, None)}, "nothing to show"),
        ("curves", {"ylim": (0, np.nan)}, "`ylim` must be"),
        ("curves", {"percent": "yes"}, "True or False"),
        ("curves", {"legend": "north"}, "'upper right'"),
        ("curves", {"size": 5}, "width and a height"),
        ("curves", {"labels": "AB"}, "`labels` must be"),
        ("curves", {"labels": ["A"]}, "needs 2"),
        ("curves", {"labels": {2: "C"}}, "names '2'.*'hormon = 0'"),
        ("curves", {"time_unit": "moons"}, "`time_scale`"),
        ("curves", {"time_scale": 7}, "needs `time_unit`"),
        ("curves", {"at_risk": [0, 900], "xlim": (0, 500)}, "outside `xlim`"),
        ("curves", {"at_risk": [0, 365], "time_unit": "years"}, "unit of the axis"),
        ("curves", {"digits": 2}, "not a forest"),
        ("forest", {"risk": True}, "`risk` does not apply"),
        ("forest", {"percent": True}, "`percent` does not apply"),
        ("forest", {"at_risk": [0]}, "no numbers at risk"),
        ("forest", {"legend": "outside"}, "it has none"),
        ("forest", {"ylim": (0, 1)}, "list of rows"),
        ("weights", {"time_unit": "years"}, "`time_unit` does not apply"),
        ("balance", {"censor_marks": True}, "`censor_marks` does not apply"),
    ],
)
def test_no_option_is_ignored_and_a_refusal_leaves_no_figure_open(means, kind, style, message):
    before = pyplot.get_fignums()
    with pytest.raises(InputError, match=message):
        means.plot(kind, **style)
    assert pyplot.get_fignums() == before


def test_the_size_of_the_users_own_figure_is_left_to_them(curves):
    with pytest.raises(InputError, match="the figure is yours"):
        curves.plot(ax=Figure().subplots(), size=(4, 4))


def test_results_together_keep_intervals_and_counts_in_one_unit(curves):
    in_weeks = DATA.assign(rfstime=DATA["rfstime"] / 7)
    weekly = jaxsurv.survival_curves(in_weeks, **GBSG, at=[50, 100, 150], time_unit="weeks")
    ax = together({"a": curves, "b": weekly}, labels={**NAMES, "b": "B"}, at_risk=[0, 700])
    assert legend_texts(ax) == ["a, Control", "a, Tamoxifen", "B, Control", "B, Tamoxifen"]
    between = np.arange(0.5, 2600)
    daily, converted = (np.interp(between, *x.get_path().vertices.T) for x in ax.lines[1::2])
    assert_allclose(converted, daily)
    assert_allclose(bars(ax.collections[0]), limits(curves, 0))
    assert_allclose(bars(ax.collections[3]), limits(weekly, 1))
    assert risk_table(ax)["B, Tamoxifen"] == {0: counted(1, 0), 700: counted(1, 700)}


def test_forests_together_have_a_section_for_each_row(means):
    ax = together({"a": means, "b": means}, "forest", time_unit="weeks", labels=NAMES)
    assert row_labels(ax) == ["a", "b"] and "Tamoxifen" in texts(ax)
    assert_allclose(ax.lines[1].get_xdata(), means.summary()["estimate"][2] / 7)


def strategies(count):
    rows = [
        (term, f"s{s}", t, x, x - 0.01, x + 0.02)
        for s in range(count)
        for t in (1, 2, 3)
        for term, x in (("risk", t / (10 + s)), ("survival", 1 - t / (10 + s)))
    ]
    columns = ["term", "strategy", "time", "estimate", "conf_low", "conf_high"]
    return curve_plots(pd.DataFrame(rows, columns=columns), "Follow-up (months)")


def test_the_curves_of_strategies_start_at_time_0():
    plots = strategies(2)
    assert_allclose(drawn(plots["risk"]).lines[0].get_data(), [[0, 1, 2, 3], [0, 0.1, 0.2, 0.3]])
    ax = drawn(plots["survival"], risk=True, percent=True, time_unit="years", labels={"s1": "B"})
    assert_allclose(ax.lines[0].get_data(), [np.arange(4) / 12, [0, 10, 20, 30]], atol=1e-12)
    assert legend_texts(ax) == ["s0", "B"]


def test_many_lines_have_bars_in_place_of_bands():
    ax = drawn(merged({"a": strategies(3)["risk"], "b": strategies(3)["risk"]}))
    assert len(ax.collections) == 6
    assert_allclose(bars(ax.collections[0])[0], [0.29, 0.32])


def test_a_hazard_is_per_unit_of_the_time_shown():
    table = pd.DataFrame({"time": [7.0, 14], "estimate": [0.1, 0.2]})
    ax = drawn(LinesPlot(table, "time", [], "", "Time (days)", "Hazard"), time_unit="weeks")
    assert_allclose(ax.lines[0].get_data(), [[1, 2], [0.7, 1.4]])
    assert ax.get_ylabel() == "Hazard (per week)"


def test_net_survival_as_a_risk():
    table = pd.DataFrame({"time": [0, 2], "observed": [1, 0.6], "expected": [1, 0.8]})
    net = pd.DataFrame(
        [("net", 2, 0.75, 0.7, 0.9)], columns=["term", "time", "estimate", "conf_low", "conf_high"]
    )
    plot = NetPlot(table.copy, net, ["All"], "Net survival", "Time (years)")
    ax = drawn(plot, risk=True, percent=True, time_unit="months")
    assert_allclose([x.get_xydata()[1] for x in ax.lines[:3]], [[24, 40], [24, 20], [24, 25]])
    assert_allclose(np.sort(bars(ax.collections[0])), [[10, 30]])


def test_options_reach_every_panel():
    incidence = np.linspace(0, 0.4, 3)[:, None, None] * np.ones((3, 2, 2))
    names = ["g = 0", "g = 1"], ["Cause 1", "Cause 2"]
    plot = StackedPlot(np.arange(3.0), incidence, *names, np.full(2, 2.0), "", "Time (years)")
    ax = drawn(
        plot, percent=True, time_unit="months", ylim=(0, 90), labels={1: "B", "Cause 2": "Death"}
    )
    for panel in ax.child_axes:
        assert_allclose([panel.get_xlim(), panel.get_ylim()], [(0, 24), (0, 90)])
    assert (panel.get_title(), legend_texts(panel)) == ("B", ["Cause 1", "Death"])
    assert panel.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(80)


def test_the_intervals_of_incidences_are_those_of_the_first_cause():
    data = DATA.assign(status=DATA["status"] * (1 + DATA["meno"]))
    summary = jaxsurv.cumulative_incidence(data, **GBSG, at=AT).summary()
    _, low, high = intervals_of(summary, np.array(AT))
    own = summary.query("term == 'incidence' and cause == 1 and group == 1")
    assert_allclose(np.c_[low[:, 1], high[:, 1]], own[["conf_low", "conf_high"]])


def test_a_report_opens_with_its_headline_and_plot_and_folds_long_tables():
    page = jaxsurv.survival_curves(DATA, **GBSG, at=np.arange(100, 1900, 100)).report()
    places = [page.index(x) for x in ('class="lead"', "<img", "<details>", "<table")]
    assert places == sorted(places)
