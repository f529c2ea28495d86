"""How many steps of each workload must run one after another, as it is lowered for CUDA.

Run `python -m scripts.benchmarks.sequential [NAME...]`. It needs no GPU. A step is one turn of an
innermost loop. A loop that runs until a fit converges is counted as one turn.
"""

import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.mlir import ir

from jaxsurv.core.protocols import HasReplicateForm
from jaxsurv.inference import resample
from jaxsurv.inference.outputs import flat_value, warm_started
from scripts.benchmarks.analyses import estimator_of

MAIN = (
    *("rmst ipw_km", "rmst g_computation", "rmst doubly_robust", "cox, tied", "rmst_sensitivity"),
    *("fine_gray", "net_survival pohar_perme", "dose_response", "g_formula", "effect_on_treated"),
)


def _turns(loop: ir.Operation) -> int:
    """The bound of a counted loop, whose condition is only `counter < constant`; otherwise 1."""
    condition = [each.operation for each in loop.regions[0].blocks[0]]
    if [each.name.split(".")[1] for each in condition] != ["constant", "compare", "return"]:
        return 1
    return int(ir.DenseIntElementsAttr(condition[0].attributes["value"])[0])


def sequential_steps(function: Callable, *arguments) -> int:
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.name.value: each.operation for each in module.body}

    def steps(operation: ir.Operation) -> int:
        if operation.name == "func.call":
            return steps(functions[operation.attributes["callee"].value])
        blocks = [block for region in operation.regions for block in region.blocks]
        inner = sum(steps(each.operation) for block in blocks for each in block)
        return _turns(operation) * max(inner, 1) if operation.name == "stablehlo.while" else inner

    return steps(functions["main"])


def bootstrap_steps(name: str, rows: int) -> int:
    """Those of a batch of replicates."""
    estimator, data, weight = estimator_of(name, rows)
    data = warm_started(data, jax.eval_shape(estimator, data, weight))
    if isinstance(estimator, HasReplicateForm):
        estimator = estimator.for_replicates

    def batch(data, weight, seeds):
        def one(seed):
            return flat_value(estimator(data, resample(jax.random.key(seed), weight)))

        return jax.vmap(one)(seeds)

    return sequential_steps(batch, data, weight, np.arange(8, dtype="uint32"))


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    with jax.enable_x64(True):
        for name in names or MAIN:
            found = [f"{bootstrap_steps(name, rows):,}" for rows in (10_000, 100_000, 1_000_000)]
            print(f"sequential: | `{name}` | {' | '.join(found)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
