import tomllib
from pathlib import Path

import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from packaging.requirements import Requirement

from jaxsurv.core import compiler_faults
from jaxsurv.execution.compiling import compiled, usable

RELEASES = {
    **dict.fromkeys(["0.10.2", "0.11.0", "0.11.1", "0.11.2"], True),
    **dict.fromkeys(["0.10.0", "0.10.1", "0.12.0", "0.12.1"], False),
}


def test_a_broadcast_array_is_summed_rightly_every_time():
    total = compiled(lambda column: jnp.broadcast_to(column, (2, 1024, 1024)).sum())
    assert {float(total(np.ones((1024, 1), "float32"))) for _ in range(30)} == {2**21}


@pytest.mark.parametrize(("release", "faulty"), RELEASES.items())
def test_faulty_releases_are_excluded_and_guarded(release, faulty, monkeypatch, recwarn):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    for needed in map(Requirement, project["project"]["dependencies"]):
        if needed.name in ("jax", "jaxlib"):
            assert (release in needed.specifier) != faulty

    monkeypatch.setattr(jaxlib, "__version__", release)
    assert ((compiler_faults.FUSIONS, "") in usable(())) == faulty

    for flags, expected in (("", faulty), (f"--{compiler_faults.FUSIONS}=", False)):
        recwarn.clear()
        monkeypatch.setenv("XLA_FLAGS", flags)
        compiler_faults.warn_of_faults()
        assert len(recwarn) == expected
