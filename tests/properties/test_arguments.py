"""Every argument in every signature changes something, or is refused by name.

Compiling each variant would take an hour. So a call is first stopped where it would fit its estimator,
and what that estimate depends on is compared: the traced computation without its dead code, the arrays
that remain in use, and the settings of inference. Only if those are the same is the call run to its end.
"""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import jaxsurv
from jaxsurv.analysis.contrasts import comparison
from jaxsurv.analysis.pipeline import calling, fitting
from jaxsurv.estimators.nuisance import weighting
from tests.properties.arguments import CHANGES, Change, change, with_more_columns
from tests.properties.cases import CASES, Spelling

INFERENCE = "variance replicates resampling interval seed precision batch_size progress scheduler"
# What is analysed, as opposed to how.
INPUTS = {"data", "result", "results", "estimator", "subjects", "visits"}
TRACED = {}
IGNORED = "is accepted, and changes nothing"

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")


class Stopped(Exception):
    pass


@cache
def call_in(name):
    """The inputs and the arguments with which a case calls its analysis."""
    case, function = CASES[name], name.split()[0]
    table = with_more_columns(case.table())
    arguments = Spelling().arguments(case.arguments, case.times)
    if case.call is getattr(jaxsurv, function):
        return (table,), arguments

    def stop(*inputs, **given):
        raise Stopped(inputs, given)

    with patch.object(jaxsurv, function, stop), pytest.raises(Stopped) as stopped:
        case.call(table, **arguments)
    inputs, given = stopped.value.args
    return [list(x) if isinstance(x, Iterator) else x for x in inputs], given


@dataclass(eq=False)
class Fit:
    """What a call was about to fit."""

    estimator: object
    arrays: tuple
    inference: list

    def __eq__(self, other):
        if not isinstance(other, Fit):
            return False
        shapes = [[np.shape(x) for x in jax.tree.leaves(each.arrays[1])] for each in (self, other)]
        same = self.inference == other.inference and shapes[0] == shapes[1]
        return same and self.digest() == other.digest()

    def digest(self):
        leaves, tree = jax.tree.flatten(self.arrays)
        key = (self.estimator, tree, *map(jax.typeof, leaves))
        if key not in TRACED:
            traced = jax.make_jaxpr(lambda *x: self.estimator(*x).value)(*self.arrays)
            live, used = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
            TRACED[key] = list(operations(live)), traced.consts, used
        code, constants, used = TRACED[key]
        kept = (x for x, in_use in zip(leaves, used, strict=True) if in_use)
        return code, [np.asarray(x).tobytes() for x in (*constants, *kept)]


def operations(jaxpr):
    """Each operation with its shapes and literal numbers, those of inner loops included."""
    for each in jaxpr.eqns:
        inputs = [repr(x.val) if isinstance(x, Literal) else x.aval.shape for x in each.invars]
        yield each.primitive.name, inputs
        for inner in jaxprs_in_params(each.params):
            yield from operations(inner)


def stop_at_the_fit(estimator, data, weight, sample, settings):
    inference = [sample.units, *(getattr(settings, name) for name in INFERENCE.split())]
    raise Stopped(Fit(estimator, (data, weight), inference))


def shown(result):
    """All that a user sees of a result."""
    if isinstance(result, pd.DataFrame):
        return result.to_csv()
    return str(result), result.summary().to_csv(), str(dict(result.diagnostics)), str(result._plots)


def outcome(function, inputs, given, whole):
    stopping = patch.multiple(fitting, _full_sample=stop_at_the_fit, start=lambda *_: None)
    printed = io.StringIO()
    with (
        contextlib.nullcontext() if whole else stopping,
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stderr(printed),
    ):
        warnings.simplefilter("always", jaxsurv.JaxsurvWarning)
        try:
            found = shown(getattr(jaxsurv, function)(*inputs, **given))
        except Stopped as stopped:
            found = stopped.args
        except jaxsurv.InputError as error:
            return error
    return [str(x.message) for x in caught], printed.getvalue(), type(found), found


def fault(name, argument):
    """What is wrong with how a case takes an argument, or None."""
    function, (inputs, given) = name.split()[0], call_in(name)
    value, needs, table = change(function, argument, given)
    known = calling.parameters_of(getattr(jaxsurv, function))
    needs = {
        key: x
        for key, x in needs.items()
        if key in known and (key != "entry" or key not in given or argument == "subject")
    }
    if table and isinstance(inputs[0], pd.DataFrame):
        inputs = (*inputs[:-1], table(inputs[-1]))
    given = {key: x for key, x in (given | needs).items() if x is not None}
    for whole in (False, True):
        before, after = (
            outcome(function, inputs, each, whole) for each in (given, given | {argument: value})
        )
        if isinstance(after, Exception):
            named = re.search(rf"`({'|'.join([argument, *needs])})\b", str(after))
            # The long tables have no rule for gaps, and refuse them under either value.
            named = named or (argument == "missing" and "missing" in str(after))
            return None if named else f"is refused for another reason: {after}"
        if before != after:
            return None
    return IGNORED


def arguments_of(name):
    known = calling.parameters_of(getattr(jaxsurv, name.split()[0])).keys() - INPUTS
    # Where no estimate is a duration, the name of the unit has nothing to label.
    labelled = CASES[name].durations or "time_unit" in CASES[name].arguments
    labelled = labelled and name != "pseudo_values"  # a bare table has no labels
    return sorted(known if labelled else known - {"time_unit"})


def test_an_ignored_argument_is_found(monkeypatch):
    """One that never reaches the estimator, and one that reaches it and is not used."""
    monkeypatch.setattr(comparison, "known_propensity", lambda *_: None)
    assert fault("rmst ipw_km", "propensity") == IGNORED
    monkeypatch.setattr(weighting, "capped", lambda values, *_: values)
    monkeypatch.setitem(CHANGES, "truncate", Change(0.21, {"truncate": 0.22}))
    assert fault("rmst ipw_km", "truncate") == IGNORED


@pytest.mark.parametrize("name", [x for x in CASES if not re.search("predictions|period$", x)])
def test_each_argument_changes_something_or_is_refused(name):
    faults = {argument: fault(name, argument) for argument in arguments_of(name)}
    assert not [f"`{argument}` {found}" for argument, found in faults.items() if found]
