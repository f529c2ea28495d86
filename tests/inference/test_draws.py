import jax
import numpy as np
import pytest

from jaxsurv.inference import resample


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("rows", [1, 7, 1000])
def test_a_sample_is_drawn_from_jaxs_own_random_words(make, rows):
    key = jax.random.fold_in(make(4_000_000_123), rows)
    drawn = np.asarray(jax.random.bits(key, (rows,), "uint32")) % rows
    assert (resample(key, np.ones(rows)) == np.bincount(drawn, minlength=rows)).all()
