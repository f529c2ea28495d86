import shlex

import click
import pytest

import jaxsurv
from jaxsurv.cli.plot_flags import plot_flags, plot_style, write_plot
from jaxsurv.results.plots.style import StyleOptions
from tests.support import GBSG


def style_of(line):
    command = click.Command("x", params=[click.Option(["--plot"]), *plot_flags()])
    flags = command.make_context("x", shlex.split(line)).params
    style = plot_style(flags)
    assert list(flags) == ["plot"]
    return style


def test_every_option_has_a_flag_that_gives_its_value():
    names = {flag.name.removeprefix("plot_") for flag in plot_flags()}
    assert names == {"kind", *StyleOptions.__annotations__}
    assert style_of("") == {}
    assert style_of(
        "--plot a.png --plot-labels '0=None (n = 5)' --plot-labels 'arm = 1=Drug' --plot-xlim ,5 "
        "--plot-risk --plot-at-risk 0,2.5 --plot-legend upper-left --plot-title ''"
    ) == {
        "labels": {"0": "None (n = 5)", "arm = 1": "Drug"},
        "title": "",
        "xlim": [None, 5],
        "risk": True,
        "at_risk": [0, 2.5],
        "legend": "upper left",
    }
    off = style_of("--plot a.png --plot-at-risk none --plot-legend none")
    assert off == {"at_risk": False, "legend": False}


def test_refusals_name_the_flag(gbsg, tmp_path):
    with pytest.raises(jaxsurv.InputError, match="`plot_risk` needs `plot`"):
        style_of("--plot-risk")
    with pytest.raises(jaxsurv.InputError, match="`plot_xlim` must be"):
        style_of("--plot a.png --plot-xlim 5,1")
    with pytest.raises(click.BadParameter, match="1=Treated"):
        style_of("--plot a.png --plot-labels Drug")
    result = jaxsurv.rmst(gbsg, **GBSG, tau=1500)
    with pytest.raises(jaxsurv.InputError, match="`plot_risk` does not apply"):
        write_plot(result, {"kind": "forest", "risk": True}, tmp_path / "a.png")
    write_plot(result, {"labels": {"1": "Drug"}}, tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
