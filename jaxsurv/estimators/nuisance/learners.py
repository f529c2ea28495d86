"""Models that are trained by gradient descent: any learner, a small network, and penalised regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, matmul
from jaxsurv.core.penalised import Penalty, Problem
from jaxsurv.core.promotion import promoting
from jaxsurv.core.trees import parted

if TYPE_CHECKING:
    import optax

_VALIDATED = 0.15
_CHECKS = 20
_LEAST_STEPS, _EPOCHS, _LEAST_BATCH, _MOST_BATCH = 600, 60, 64, 2048
_RATE = 0.02
# The weight decay is this over the rows for each input, so that its shrinkage fades as a prior's does.
_DECAY = 125.0
_BUMPS, _REACH = 7, 2.4
_INNER_FOLDS, _STRENGTHS = 3, 24

_Loss = Callable[[Array, Array], Array]


def _call(module: PyTree, row: Array) -> Array:
    return module(row)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Learner:
    """A model as two pure functions, and how to train it.

    It is trained on random batches in twenty stages, with the parameters averaged over each. The last
    stage whose loss on a held-out 15% is within a standard error of the best is kept. A late one is
    preferred because whatever a model has not learned stays in the estimate as confounding.

    Attributes:
        initialise: `(key, inputs, outputs) -> parameters`, for these numbers of inputs and outputs. The
            parameters are any pytree, such as an Equinox module; its float arrays are trained.
        predict: `(parameters, row [inputs]) -> [outputs]`. By default the parameters are called.
        optimiser: any of optax's. By default AdamW, at a rate that falls from 0.02 to 0.
        steps: how many batches. By default 600, or enough for 60 passes over the rows.
    """

    initialise: Callable[[Array, int, int], PyTree]
    predict: Callable[[PyTree, Array], Array] = _call
    optimiser: "optax.GradientTransformation | None" = None
    steps: int | None = None


@dataclass(frozen=True)
class Penalised:
    """A linear model with a lasso or ridge penalty, in place of a `Learner`.

    A lasso only chooses the columns, which are then fitted again almost freely (Belloni and Chernozhukov
    2013), since shrinkage would stay in the estimate as confounding.

    Attributes:
        strength: on glmnet's scale. By default it is cross-validated within the training rows.
    """

    penalty: Penalty = "lasso"
    strength: float | None = None

    def predictions(
        self, key: Array, inputs: Array, outputs: int, sloped: int, loss: _Loss, weight: Array
    ) -> Array:
        """As `trained_predictions` gives them."""
        (size, width), every = inputs.shape, jnp.arange(len(inputs))
        penalised = (jnp.arange(width * sloped + outputs) < width * sloped).astype(inputs.dtype)

        def predicted(params: Array) -> Array:
            slopes, levels = jnp.split(params, [width * sloped])
            linear = jnp.pad(
                matmul(inputs, slopes.reshape(width, sloped)), ((0, 0), (0, outputs - sloped))
            )
            # Each further output matters little, and a larger scale evens out the curvature.
            return linear + levels * jnp.where(jnp.arange(outputs) < sloped, 1, 8)

        def mean_loss(params: Array, weight: Array) -> Array:
            return jnp.sum(weight * loss(predicted(params), every)) / jnp.sum(weight)

        problem, params = Problem(mean_loss, penalised, self.penalty), jnp.zeros_like(penalised)
        if self.strength is None:
            held = (
                jax.random.permutation(key, size) % _INNER_FOLDS
                == jnp.arange(-1, _INNER_FOLDS)[:, None]
            )
            path = problem.path(
                params,
                weight * ~held,
                lambda x: jax.vmap(mean_loss)(x.params, weight * held[1:]),
                _STRENGTHS,
                2,
            )
            params = path.params[path.best]
        else:
            strength = jnp.asarray(self.strength, inputs.dtype)
            params = problem.solve(problem.at(params, weight), weight, strength, 1e-4).params
        if self.penalty == "ridge":
            return predicted(params)
        kept = (params != 0) | (penalised == 0)
        again = Problem(lambda x, weight: mean_loss(kept * x, weight), penalised, "ridge")
        ridge = 1 / jnp.sum(weight > 0).astype(inputs.dtype)
        return predicted(kept * again.solve(again.at(params, weight), weight, ridge, 5e-4).params)


LearnerLike: TypeAlias = (
    Learner
    | Penalised
    | tuple[Callable[..., PyTree], Callable[..., Array]]
    | Callable[[Array], Array]
)


@dataclass(frozen=True)
class _Layers:
    width: int
    depth: int

    def __call__(self, key: Array, inputs: int, outputs: int) -> PyTree:
        sizes = [inputs, *[self.width] * self.depth]
        hidden = [
            (jax.random.normal(jax.random.fold_in(key, i), (a, b)) / a**0.5, jnp.zeros(b))
            for i, (a, b) in enumerate(pairwise(sizes))
        ]
        return (
            hidden,
            jnp.zeros((sizes[-1], outputs)),
            jnp.zeros((inputs * (1 + _BUMPS), outputs)),
            jnp.zeros(outputs),
        )


def _forward(params: PyTree, row: Array) -> Array:
    hidden, last, direct, offset = params
    state = row
    for weights, bias in hidden:
        state = matmul(state, weights) + bias
        # A smooth hinge that needs no exponential.
        state = (state + jnp.sqrt(state**2 + 0.25) - 0.5) / 2
    # Layers are slow to learn a wave in one covariate, so each also gets a free curve of its own.
    distance = (row[:, None] / _REACH + 1) * (_BUMPS - 1) / 2 - jnp.arange(_BUMPS, dtype=row.dtype)
    curves = jnp.concatenate([row, 2 / (1 + distance.ravel() ** 2) ** 2])
    return matmul(state, last) + matmul(curves, direct) + offset


@promoting
def network(width: int = 16, depth: int = 2, steps: int | None = None) -> Learner:
    """A perceptron with `depth` hidden layers, plus a smooth curve in each input. It starts at 0.

    Example:
        >>> learner = estimators.network(width=8, depth=1, steps=100)
        >>> isinstance(learner, estimators.Learner)
        True
    """
    return Learner(_Layers(width, depth), _forward, steps=steps)


def as_learner(model: LearnerLike) -> Learner | Penalised:
    """From a `Learner`, a pair (initialise, predict), or a module that is already initialised."""
    if isinstance(model, Learner | Penalised):
        return model
    if isinstance(model, tuple) and len(model) == 2 and all(map(callable, model)):
        return Learner(*model)
    if callable(model) and any(map(_is_trained, jax.tree.leaves(model))):
        return Learner(lambda *_: model)
    raise TypeError(f"need a Learner, a pair (initialise, predict) or a module, not {model!r}")


def _is_trained(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def trained_predictions(
    learner: Learner | Penalised,
    key: Array,
    inputs: Array,
    outputs: int,
    loss: _Loss,
    weight: Array,
    sloped: int | None = None,
) -> Array:
    """[n, outputs] for all rows of `inputs` [n, p], from training on those that have `weight` [n].

    `loss(predictions [b, outputs], rows [b])` gives each row's loss. Rows are drawn in proportion to
    their weights, so that one of weight 0 plays no part. NaN if the training never had a finite loss.
    A linear model has slopes for the first `sloped` outputs alone; by default for all.
    """
    if isinstance(learner, Penalised):
        return learner.predictions(key, inputs, outputs, sloped or outputs, loss, weight)
    import optax

    (size, width), keys = inputs.shape, jax.random.split(key, 3)
    batch = min(max(size // 12, _LEAST_BATCH), _MOST_BATCH)
    steps = learner.steps or max(_LEAST_STEPS, _EPOCHS * size // batch)
    schedule = optax.cosine_decay_schedule(_RATE, steps)
    optimiser = learner.optimiser or optax.adamw(
        schedule, weight_decay=min(_DECAY * width / size, 5.0)
    )
    first, whole = parted(learner.initialise(keys[0], width, outputs), _is_trained)
    first = [jnp.asarray(each, inputs.dtype) for each in first]

    def predicted(params: list[Array], rows: Array) -> Array:
        found = jax.vmap(partial(learner.predict, whole(params)))(rows)
        if found.size != len(rows) * outputs:
            raise ValueError(
                f"the model must map {width} inputs to {outputs} outputs, not {found.shape[1:]}"
            )
        return found.reshape(len(rows), outputs).astype(inputs.dtype)

    def losses(params: list[Array], rows: Array) -> Array:
        return loss(predicted(params, inputs[rows]), rows)

    def evenly(weight: Array, count: int) -> Array:
        """`count` rows, each about as often as its weight says."""
        total = jnp.cumsum(weight / jnp.max(weight))
        return jnp.searchsorted(total, (jnp.arange(count) + 0.5) / count * total[-1]).clip(
            0, size - 1
        )

    held = jax.random.uniform(keys[1], (size,)) < _VALIDATED
    checked, pool = (
        evenly(weight * held, max(size // 4, _LEAST_BATCH)),
        evenly(weight * ~held, 8 * size),
    )
    distinct = jnp.sum(jnp.diff(checked) > 0).astype(inputs.dtype) + 1

    def step(carry: PyTree, drawn: Array) -> tuple[PyTree, None]:
        params, state, total = carry
        slope = jax.grad(lambda params: jnp.mean(losses(params, pool[drawn])))(params)
        updates, state = optimiser.update(slope, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state, jax.tree.map(jnp.add, total, params)), None

    def stage(index: Array, carry: PyTree) -> PyTree:
        current, kept, lowest = carry
        shape = (-(-steps // _CHECKS), batch)
        drawn = jax.random.randint(jax.random.fold_in(keys[2], index), shape, 0, len(pool), "int32")
        *current, total = loops.scan(step, (*current, jax.tree.map(jnp.zeros_like, kept)), drawn)[0]
        mean = [each / len(drawn) for each in total]
        found = losses(mean, checked)
        excess = found - lowest
        error = jnp.nan_to_num(jnp.std(excess)) / jnp.sqrt(distinct)
        kept = jax.tree.map(partial(jnp.where, jnp.mean(excess) <= error), mean, kept)
        return tuple(current), kept, jnp.where(jnp.mean(excess) < 0, found, lowest)

    start = (first, optimiser.init(first)), first, jnp.full(len(checked), jnp.inf, inputs.dtype)
    _, kept, lowest = loops.fori_loop(0, _CHECKS, stage, start)
    return jnp.where(jnp.isfinite(lowest).all(), predicted(kept, inputs), jnp.nan)
