"""The memory on each of four host devices of one fit with its rows sharded, from the compiled program.

Run `python scripts/benchmarks/sharded.py`.
"""

import re

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv import core, estimators, inference

ROWS, COLUMNS, DEVICES = 200_000, 40, 4


def propensity(data, weight):
    return core.fit_logistic(
        core.with_intercept(data.confounders), data.member[:, 1], weight
    ).params


def work(rows: int = ROWS, columns: int = COLUMNS) -> dict:
    """By name, a function and its data; times are on a grid of 1,000."""
    random = np.random.default_rng(0)
    design, time = random.normal(size=(rows, columns)), 1.0 + random.integers(0, 1000, rows)
    event, exposure = random.integers(0, 2, (2, rows))
    groups = estimators.cohort(time, event, exposure, at=500.0, confounders=design)
    cox = estimators.cox_data(core.risk_sets(time, event), design)
    curves, model = estimators.IpwKaplanMeier(), estimators.CoxRegression("breslow")
    return {
        "propensity model": (propensity, groups),
        "weighted RMST": (lambda *x: curves(*x).value, groups),
        "its influence values": (lambda *x: inference.influence(curves, *x).values, groups),
        "Cox, Breslow's ties": (lambda *x: model(*x).value, cox),
        "its influence values ": (lambda *x: model.quick_influence(*x)[1], cox),
        "Cox, Efron's ties": (lambda *x: estimators.CoxRegression()(*x).value, cox),
    }


def compiled(function, data, devices: int, rows: int = ROWS):
    mesh = Mesh(np.array(jax.devices()[:devices]), ("rows",))

    def placed(leaf):
        by_row = np.shape(leaf)[:1] == (rows,)
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(*["rows"] * by_row)))

    return jax.jit(function).lower(*jax.tree.map(placed, (data, np.ones(rows)))).compile()


def largest_transfer(program) -> int:
    """The most numbers in one array that the devices gather or add up among them."""
    found = re.findall(r"= (.*?) all-(?:gather|reduce|to-all)", program.as_text())
    shapes = [x for each in found for x in re.findall(r"\[([\d,]+)\]", each)]
    return max((int(np.prod([*map(int, x.split(","))])) for x in shapes), default=0)


def main() -> None:
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_enable_x64", True)
    for name, (function, data) in work().items():
        programs = [compiled(function, data, count) for count in (1, DEVICES)]
        usage = [x.memory_analysis() for x in programs]
        sizes = [f"{(x.argument_size_in_bytes + x.temp_size_in_bytes) / 1e6:.0f}" for x in usage]
        print(
            f"sharded: | {name.strip()} | {' | '.join(sizes)} | {largest_transfer(programs[1]):,} |"
        )


if __name__ == "__main__":
    main()
