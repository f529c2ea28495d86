"""The doubly robust comparison with learned models: its arguments, its folds and its training."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np
from jax import Array

from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.options import keyword_set, whole_number
from jaxsurv.analysis.pipeline.penalties import PenaltyOptions, penalty_of, random_folds
from jaxsurv.arguments import Form
from jaxsurv.errors import FitError, InputError, JaxsurvError, choice, warn
from jaxsurv.estimators.contrasts.cross_fitting import FLOOR, CrossFit, cross_fit
from jaxsurv.estimators.nuisance.cohort import Cohort, Target
from jaxsurv.estimators.nuisance.learners import (
    Learner,
    LearnerLike,
    Penalised,
    as_learner,
    network,
)
from jaxsurv.estimators.nuisance.weighting import Weighting
from jaxsurv.execution.compiling import compiled
from jaxsurv.execution.retracing import guarded
from jaxsurv.execution.waiting import doing

_MODELS = ("propensity", "outcome", "censoring")
_UNUSED = ("outcome_model", "ties", "administrative")
_FEWEST_EVENTS, _FEWEST_IN_FOLD = 100, 5


@keyword_set
class LearnerOptions(PenaltyOptions, total=False):
    """Arguments for learned models, with `method="doubly_robust"`:

    learner: "network" learns the models of exposure, outcome and censoring with a small neural network,
        from the columns of their formulas. In Python, also a `jaxsurv.estimators.Learner`, a pair
        (initialise, predict), or a mapping to those from "propensity", "outcome" and "censoring".
    folds: with `learner` or `penalty`, how many parts the rows are cross-fitted in, 5.
    """

    learner: Annotated[str | LearnerLike | Mapping[str, str | LearnerLike], Form.LEARNER]
    folds: int


@dataclass(frozen=True)
class Learning:
    """The three models and the number of folds."""

    models: tuple[Learner | Penalised, ...]
    folds: int

    @classmethod
    def of(cls, study: Comparison, options: Mapping[str, object]) -> "Learning | None":
        """Check the user's `options`. None if they ask for no learning."""
        given = options.get("learner")
        if penalty := penalty_of(options):
            if given is not None:
                raise InputError(
                    "`penalty` and `learner` each choose the models. Give one of them."
                )
            given = Penalised(*penalty)
        argument = "penalty" if penalty else "learner"
        if given is None:
            if "folds" in options:
                raise InputError("`folds` goes with `learner` or `penalty`.")
            return None
        unused = [name for name in _UNUSED if name in options]
        unused += ["estimand='overlap'"] * (study.weighting.estimand == "overlap")
        balancing = study.weighting.balancing
        for name in unused + [f"balancing={balancing!r}"] * (balancing != "logistic"):
            raise InputError(
                f"Learned models do not use `{name}`. Leave out that, or `{argument}`."
            )
        if study.outcome_covariates is None:
            raise InputError(f"`{argument}` needs `confounders` to learn from.")
        by_model = given if isinstance(given, Mapping) else dict.fromkeys(_MODELS, given)
        for name in by_model:
            choice("learner", name, _MODELS)
        models = tuple(_learner(by_model.get(name, "network")) for name in _MODELS)
        return cls(models, whole_number("folds", options.get("folds", 5), 2, 20))

    @property
    def phrase(self) -> str:
        """To follow the method's name."""
        first = self.models[0]
        kind = (
            first.penalty
            if isinstance(first, Penalised) and len(set(map(id, self.models))) == 1
            else "learned"
        )
        return f" with {kind} models, cross-fitted in {self.folds} folds"

    @property
    def caveat(self) -> str:
        """What the confidence intervals leave out, as a sentence."""
        if not any(isinstance(x, Penalised) for x in self.models):
            return ""
        return " They leave out any bias from confounders that the penalty drops or shrinks."

    def trained(self, study: Comparison, data: Cohort, target: Target) -> CrossFit:
        """The rows' scores."""
        sample, fold = study.sample, _folds(study, self.folds)
        events = int(np.sum((study.event != 0) & (study.time <= study.merged_at[-1])))
        if events < _FEWEST_EVENTS:
            warn(
                f"{events} events are few to learn models from. Compare the result without `learner`."
            )
        training = _Training(self.models, self.folds, target, study.weighting)
        arrays = (
            data,
            sample.pad(sample.weight, 0),
            sample.pad(fold),
            np.uint32(study.settings.seed),
        )
        try:
            with doing("training"):
                found: CrossFit = jax.device_get(
                    compiled(_run, guarded(training), long_run=True)(*arrays)
                )
        except JaxsurvError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"A model in `learner` does not fit these data: {error}") from error
        if not all(np.isfinite(x).all() for x in found[:4]):
            raise FitError(
                "The training of a model in `learner` diverged. Give it a lower learning rate."
            )
        for share, what in zip(
            found.details["floored"], ("some exposure", "being followed"), strict=True
        ):
            if share > 0.01:
                warn(
                    f"For {100 * share:.0f}% of the rows the learned probability of {what} is under "
                    f"{FLOOR}, and is taken as that. Their part of the estimate rests on the outcome model."
                )
        return found


def _learner(given: object) -> Learner | Penalised:
    if isinstance(given, str):
        choice("learner", given, ["network"])
        return network()
    try:
        return as_learner(given)  # type: ignore[arg-type]
    except TypeError as error:
        raise InputError(f"For `learner`, {error}.") from None


def _folds(study: Comparison, count: int) -> np.ndarray:
    """[n] folds that are alike in exposure and outcome, and that part no cluster."""
    fold = random_folds(
        study.sample, [study.event != 0, study.groups.codes], count, study.settings.seed
    )
    for code in range(len(study.groups)):
        sizes = np.bincount(fold[study.groups.codes == code], minlength=count)
        if sizes.sum() - sizes.max() < _FEWEST_IN_FOLD * count:
            raise InputError(
                f"Too few rows of {study.groups.name(code)} are left to train on once a fold is held out. "
                "Leave out `learner`."
            )
    return fold


@dataclass(frozen=True)
class _Training:
    models: tuple[Learner | Penalised, ...]
    folds: int
    target: Target
    weighting: Weighting

    def __call__(self, data: Cohort, weight: Array, fold: Array, seed: Array) -> CrossFit:
        propensity, outcome, censoring = self.models
        return cross_fit(
            data,
            weight,
            jax.random.key(seed),
            target=self.target,
            propensity=propensity,
            outcome=outcome,
            censoring=censoring,
            weighting=self.weighting,
            folds=self.folds,
            fold=fold,
        )


def _run(training: _Training, data: Cohort, weight: Array, fold: Array, seed: Array) -> CrossFit:
    return training(data, weight, fold, seed)
