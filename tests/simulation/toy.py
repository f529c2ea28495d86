"""A study whose answers are known: the mean of normal data."""

import sys

import jax
import jax.numpy as jnp

from jaxsurv.simulation import Method, Study, grid, run_study

TRACES = []


def generate(key, scenario):
    TRACES.append(scenario["n"])
    return {"y": scenario["mu"] + jax.random.normal(key, (scenario["n"],))}


def mean(data, weight):
    return {"mean": jnp.sum(weight * data["y"]) / jnp.sum(weight)}


STUDY = Study(
    generate,
    {"plain": Method(mean)},
    grid(n=[50, 100], mu=[0, 0.2]),
    lambda s: s["mu"],
    ["n"],
    name="toy",
)

if __name__ == "__main__":
    run_study(STUDY, replicates=1000, batch_size=2, checkpoint=sys.argv[1])
