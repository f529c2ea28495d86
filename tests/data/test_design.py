import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from jaxsurv.data.formulas.design import design
from jaxsurv.data.formulas.formula import formula


def test_the_quick_paths_for_plain_and_long_designs_change_nothing():
    frame = pd.DataFrame(np.random.default_rng(0).normal(9, size=(40_001, 2)), columns=["a", "b c"])
    plain, general = (design(formula("x", text), frame) for text in ("`b c` + a", "`b c` + I(a)"))
    assert plain.names == ["b c", "a"]
    assert_allclose(plain.raw, general.raw)
    assert_allclose(plain.recipe.columns(frame[:3]), frame[["b c", "a"]][:3])
    assert_allclose(plain.whiten(), (plain.raw - plain.centre) @ plain.rotation, atol=1e-13)
    assert_allclose(np.cov(plain.whiten().T, bias=True), np.eye(2), atol=1e-12)
