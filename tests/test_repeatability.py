"""The quick form of scripts/repeatability.py."""

import itertools
import re

import jax
import numpy as np
import pytest

import jaxsurv
from scripts import repeatability
from tests.properties.cases import NOT_ANALYSES


def test_runs_agree_with_each_other_and_with_unfused_code():
    names = ["rmst bootstrap", "cox"]
    assert repeatability.main([*names, "--sizes", "9000", "--repeats", "4"]) == 0


def test_an_answer_that_is_sometimes_or_always_wrong_is_reported(monkeypatch, capsys):
    honest, calls = repeatability.answer, itertools.count()
    # The first size is wrong in its second run, and the second in both.
    monkeypatch.setattr(repeatability, "answer", lambda *x: honest(*x) + 0.01 * (next(calls) > 0))
    assert repeatability.main(["infer", "--sizes", "100,101", "--repeats", "2"]) == 1
    assert re.search(r"100 +\de-02 +\de-02! +101 +0 +\de-02!", capsys.readouterr().out)


@pytest.mark.parametrize("found", [[[2.0], [np.nan]], [[np.inf], [0.5]], [[2.0, 2.0], [0.5, 0.5]]])
def test_a_lost_number_or_row_is_a_disagreement(found):
    assert repeatability.gap(np.array(found), np.array([[2.0], [0.5]])) == np.inf


def test_fusions_are_recognised_in_a_compiled_program():
    program = jax.jit(lambda x: jax.numpy.exp(2 * x) + 1).lower(np.ones(9)).compile()
    assert repeatability.FUSION.search(program.as_text())


def test_no_public_analysis_is_left_out():
    listed = {re.split("[ ,]", name)[0] for name in repeatability.EVERY}
    # `histories` only rearranges a table, and compiles nothing.
    assert set(jaxsurv.__all__) - NOT_ANALYSES - listed == {"histories"}
