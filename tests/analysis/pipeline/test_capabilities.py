"""Every cell of the table of what each method takes."""

import inspect

import pytest

import jaxsurv
from jaxsurv.analysis.pipeline import calling
from scripts import method_table

TABLE = method_table.capabilities()
VALUES = {
    "ties": "breslow",
    "penalty": "lasso",
    "outcome_model": "by_group",
    "link": "cloglog",
    "stabilise": False,
    "entry_weights": False,
    "approximate": True,
    "brenner": True,
    "balancing": "entropy",
    "at_risk": "weighted",
}
CELLS = [
    (name, method, argument)
    for name, each in TABLE.items()
    for method in each.methods or [None]
    for argument in [*each.specific, *each.refused]
]


class Accepted(Exception):
    pass


@pytest.mark.parametrize(("name", "method", "argument"), CELLS)
def test_an_argument_is_taken_or_pointed_out(name, method, argument, monkeypatch):
    def stop(*_):
        raise Accepted

    monkeypatch.setattr(calling, "working_precision", stop)
    each, given = TABLE[name], {argument: VALUES.get(argument, "drop")}
    expected = jaxsurv.JaxsurvWarning if argument in each.harmless else jaxsurv.InputError
    taken = method and argument in each.methods[method].takes
    with pytest.raises(Accepted) if taken else pytest.raises(expected, match=f"use `{argument}`"):
        getattr(jaxsurv, name)(None, **given, **({"method": method} if method else {}))


def test_the_table_names_real_arguments_and_is_in_the_manual():
    for name, each in TABLE.items():
        function = getattr(jaxsurv, name)
        assert {*each.specific, *each.refused} <= calling.parameters_of(function).keys()
        assert bool(each.methods) == ("method" in inspect.signature(function).parameters)
    assert method_table.PAGE.read_text("utf-8") == method_table.page()


def test_pseudo_values_pass_on_the_rule_for_ties_and_warn_of_what_they_cannot_use(gbsg):
    data = gbsg.assign(rfstime=gbsg["rfstime"] // 100 + 1)
    given = {"time": "rfstime", "event": "status", "tau": 15, "censoring_covariates": "age"}
    efron, breslow = (jaxsurv.pseudo_values(data, **given, ties=x) for x in ("efron", "breslow"))
    assert 0 < (efron - breslow).abs().max(axis=None) < 0.1
    with pytest.warns(jaxsurv.JaxsurvWarning, match="`level` is not used"):
        jaxsurv.pseudo_values(data, **given, level=0.9)
