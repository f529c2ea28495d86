"""Run a world, and say whether its null was met."""

import re
import time
import traceback
import warnings

import numpy as np
from scipy import stats

import jaxsurv
from scripts.sweep import worlds

LIMIT = 4
# These are true statements about any null world or its design, and cannot excuse a wrong number.
REMARKS = re.compile(
    "The curve (goes|rises)|One less the probability|There is no event in .* of `strata`|"
    "The hazard is least at the edge|The data show no effect|changes nothing"
)


def _attempt(world, data):
    """The result. A drawn option that does not suit the rest of the call is given up."""
    try:
        return world.run(data)
    except jaxsurv.InputError as error:
        named = [x for x in world.optional if f"`{x}" in str(error) and x in world.arguments]
        if not named:
            raise
        del world.arguments[named[0]]
        if named[0] == "estimand":
            world.arguments.pop("treated", None)
        return _attempt(world, data)


def _one(world, number):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            scores, refusal = world.nulls(_attempt(world, world.data(number))), None
        except jaxsurv.JaxsurvError as error:
            scores, refusal = [], str(error)
    said = [str(x.message) for x in caught if x.category is jaxsurv.JaxsurvWarning]
    # A standard error of 0 gives no z-score, and counts as a very bad one.
    scores = np.nan_to_num(scores, nan=99).clip(-99, 99).tolist()
    return scores, [x for x in said if not REMARKS.search(x)], refusal


def excess(scores):
    """How far the z-scores [data sets, rows] of many small samples are too spread out, as a z-score."""
    mean_square = np.mean(np.square(scores), axis=0).max()
    return float(stats.norm.isf(max(stats.chi2.sf(len(scores) * mean_square, len(scores)), 1e-300)))


def verdict(world):
    """A record of what happened. Its `worst` z-score is of the data sets that were not warned of."""
    record = {
        "seed": world.seed,
        "analysis": world.name,
        "sound": world.sound,
        "sets": world.data_sets,
    }
    try:
        runs = [_one(world, number) for number in range(world.data_sets)]
    except Exception:
        return record | {"crash": traceback.format_exc(-2), "script": world.script()}
    silent = [scores for scores, said, _ in runs if scores and not said]
    silent = [scores for scores in silent if len(scores) == max(map(len, silent))]
    worst = 0.0
    if silent and world.data_sets == 1:
        worst = float(np.max(np.abs(silent[0])))
    elif len(silent) > 5:
        worst = excess(silent)
    return record | {
        "first": [float(scores[0]) for scores, _, _ in runs if scores],
        "silent": [float(scores[0]) for scores in silent],
        "features": [name for name, x in world.features.items() if x is True or x in worlds.ROLES],
        "worst": worst,
        "warned": sum(bool(said) for _, said, _ in runs),
        "refused": sum(refusal is not None for _, _, refusal in runs),
        "messages": [x for _, said, refusal in runs for x in [*said[:1], *filter(None, [refusal])]],
        "script": world.script(),
    }


def of_seed(seed):
    began = time.process_time()
    return verdict(worlds.world(seed)) | {"seconds": time.process_time() - began}


def failed(record):
    return "crash" in record or record["worst"] > LIMIT
