"""Estimators under JAX's sharding, at its default settings."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec, use_abstract_mesh

from jaxsurv.core import loops
from jaxsurv.inference.outputs import flat_value
from scripts.benchmarks.analyses import estimator_of
from tests.test_accelerators import NAMES

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
MESH, SPLIT = AbstractMesh((2,), ("i",), axis_types=(AxisType.Explicit,)), PartitionSpec("i")
ON_TWO_DEVICES = """
import jax, jaxsurv, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
from jaxsurv import estimators, inference

jax.config.update("jax_enable_x64", True)
table = jaxsurv.load_dataset("gbsg")
given = dict(time="rfstime", event="status", exposure="hormon", confounders="age", tau=1000, replicates=20)
columns = [table[x].to_numpy() for x in ("rfstime", "status", "hormon", "age")]
weights = np.random.default_rng(0).exponential(size=(4, len(table)))

def one(weight, time=columns[0]):
    data = estimators.cohort(time, *columns[1:3], at=1000.0, confounders=columns[3])
    return inference.influence(estimators.IpwKaplanMeier(), data, weight).std_error

mesh, many = jax.make_mesh((2,), ("i",)), jax.vmap(one)
expected, limits = jax.jit(many)(weights), jaxsurv.rmst(table, **given).summary()["conf_low"]
split = lambda x: jax.device_put(x, NamedSharding(mesh, P("i")))
mapped = jax.shard_map(many, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
for function in (mapped, many):
    np.testing.assert_allclose(jax.jit(function)(split(weights)), expected)
times, by_time = columns[0] * np.array([[1], [0.7]]), jax.vmap(lambda time: one(weights[0], time))
found = jax.jit(jax.shard_map(by_time, mesh=mesh, in_specs=P("i"), out_specs=P("i")))(split(times))
np.testing.assert_allclose(found, jax.jit(by_time)(times))
with jax.set_mesh(mesh):
    np.testing.assert_allclose(jax.jit(many)(split(weights)), expected)
    np.testing.assert_allclose(jax.jit(one)(split(weights[0]), split(columns[0])), np.asarray(expected)[0])
    np.testing.assert_allclose(jaxsurv.rmst(table, **given).summary()["conf_low"], limits)
"""


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_takes_sharded_weights(name):
    estimator, data, weight = estimator_of(name, 96)
    many = jax.vmap(lambda weight: flat_value(estimator(data, weight)))
    weights = jax.ShapeDtypeStruct((4, len(weight)), float, sharding=NamedSharding(MESH, SPLIT))
    with use_abstract_mesh(MESH):
        for function in (many, jax.shard_map(many, in_specs=SPLIT, out_specs=SPLIT)):
            traced = jax.jit(function).trace(weights)
            assert traced.out_info.sharding.spec[0] == "i"
    # A sum over devices would mix their problems.
    assert "psum" not in str(traced.jaxpr)


@pytest.mark.parametrize(("tracked", "times"), [(True, 2), (False, 1)])
def test_a_loop_is_traced_again_only_where_jax_tracks_what_differs(tracked, times):
    seen = []

    def total(x):
        return loops.scan(
            lambda state, each: (seen.append(1) or state + each, None), jnp.zeros(()), x
        )[0][None]

    with use_abstract_mesh(MESH):
        mapped = jax.shard_map(total, in_specs=SPLIT, out_specs=SPLIT, check_vma=tracked)
        jax.jit(mapped).trace(
            jax.ShapeDtypeStruct((4,), float, sharding=NamedSharding(MESH, SPLIT))
        )
    assert len(seen) == times


def test_results_on_two_devices_equal_those_on_one():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    done = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
