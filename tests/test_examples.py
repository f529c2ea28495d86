"""Every public function has a `>>>` example, which gives what it shows and no warning."""

import doctest
import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxsurv
from jaxsurv import core, estimators, inference, simulation

MODULES = (jaxsurv, core, estimators, inference, simulation)
NAMES = {x.__name__.rpartition(".")[2]: x for x in (*MODULES, jax)} | {"np": np, "pd": pd}
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(inspect.unwrap(getattr(module, name)))
}


@pytest.mark.filterwarnings("error::jaxsurv.errors.JaxsurvWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(FUNCTIONS[name]), dict(NAMES), name, None, 0
    )
    assert any(x.want for x in test.examples)
    report = []
    found = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
        test, out=report.append
    )
    pyplot.close("all")
    assert not found.failed, "".join(report)
