import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxsurv
from jaxsurv.results.tables import number
from tests.support import COLUMNS, GBSG, draw, row


def test_the_shaded_areas_are_the_estimates_and_counts_are_shown(gbsg):
    result = jaxsurv.rmst(gbsg, **GBSG, confounders="age", tau=1500, time_unit="days")
    ax = result.plot(ax=Figure().subplots())

    def area(shade):
        x, y = shade.get_paths()[0].vertices.T
        return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2

    common, *extras = (area(shade) for shade in ax.collections)
    for group, extra in enumerate(extras):
        assert common + extra == pytest.approx(row(result, "rmst", group=group)["estimate"])
    assert ax.get_xlabel() == "Time (days)"
    assert {"440", "246", "210", "142"} <= {text.get_text() for text in ax.findobj(Text)}


def test_every_plot_is_written_and_labels_stay_text(tmp_path):
    data = draw(1, groups=3)
    data["arm"] = data["arm"].map({0: r"$\oops$", 1: "<b>", 2: "_c"})
    result = jaxsurv.survival_curves(data, **COLUMNS, confounders="x", at=[2, 4])
    assert result.plots == ("curves", "overlap", "weights", "balance")
    for kind in result.plots:
        result.plot(kind, path=tmp_path / f"{kind}.png")
        assert (tmp_path / f"{kind}.png").stat().st_size > 5000
    assert "<b>" not in result._repr_html_()
    assert "Survival by arm" in repr(result)
    with pytest.raises(jaxsurv.InputError, match="not a regression model"):
        result.predict(data)


@pytest.mark.parametrize(
    ("value", "scale", "text"),
    [
        (138.7519, None, "138.8"),
        (0.04123, 1.11, "0.041"),
        (0, None, "0"),
        (2e-9, None, "2.000e-09"),
    ],
)
def test_rounding(value, scale, text):
    assert number(value, scale) == text


def test_a_plot_leaves_the_settings_that_a_notebook_makes_with_its_first_figure(gbsg, monkeypatch):
    from matplotlib import pyplot, rc_context

    def first_figure(plain=pyplot.figure, **options):
        pyplot.rcParams["interactive"] = True
        return plain(**options)

    result = jaxsurv.rmst(gbsg, time="rfstime", event="status", tau=1000)
    monkeypatch.setattr(pyplot, "figure", first_figure)
    with rc_context():
        pyplot.close(result.plot().figure)
        assert pyplot.isinteractive()
