"""Every name, argument and flag of the last release still exists."""

import json
from pathlib import Path
from typing import TypedDict, Unpack

import pytest

from scripts.released_api import breaches, record, signature

RELEASED = json.loads(Path(__file__).with_name("api.json").read_text())


# The release offered these values, but always ended in an error if given them.
NEVER_WORKED = {
    "jaxsurv lifetime-risk-regression: --link no longer takes log",
    "jaxsurv net-survival-regression: --link no longer takes logit",
    "jaxsurv rmst-regression: --link no longer takes cloglog",
    "jaxsurv rmtl-regression: --link no longer takes cloglog",
    "jaxsurv rmst-sensitivity: --estimand no longer takes overlap",
    "jaxsurv rmtl-sensitivity: --estimand no longer takes overlap",
    "jaxsurv rmst-sensitivity: --measure no longer takes incidence, rmtl",
    "jaxsurv rmtl-sensitivity: --measure no longer takes rmst, survival",
}


def test_nothing_released_is_lost():
    found = [each for each in breaches(RELEASED, record()) if each not in NEVER_WORKED]
    assert not found, "\n".join(found)


class Options(TypedDict, total=False):
    seed: int


class MoreOptions(Options, total=False):
    level: float


def with_function(function):
    keywords = {}
    return {"names": {"f": signature(function, keywords)}, "keywords": keywords, "commands": {}}


def with_command(*words):
    entry = {
        "arguments": [x for x in words if not x.startswith("-")],
        "flags": [x for x in words if x.startswith("-")],
    }
    return {"names": {}, "keywords": {}, "commands": {"c": entry}}


def released(a, b=1, *, c, **options: Unpack[Options]): ...


def extended(a, b=1, d=2, *, e=3, c=4, **options: Unpack[MoreOptions]): ...


@pytest.mark.parametrize("function", [released, extended, lambda a, b=1, c=0, seed=0: 0])
def test_a_function_may_gain_optional_arguments(function):
    assert breaches(with_function(released), with_function(function)) == []


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, *, c, seed=0: 0, "b is gone"),
        (lambda a, b=1, *, c, **options: 0, "seed is gone"),
        (lambda a, d=0, b=1, *, c, seed=0: 0, "b is no longer at position 2"),
        (lambda a, *, b=1, c, seed=0: 0, "b is no longer at position 2"),
        (lambda a, /, b=1, *, c, seed=0: 0, "a can no longer be given by name"),
        (lambda a, b, *, c, seed=0: 0, "b has become required"),
        (lambda a, b=2, *, c, seed=0: 0, "the default of b was 1 and is 2"),
        (lambda a, b=1, *, c, d, seed=0: 0, "d is new and required"),
    ],
)
def test_a_broken_signature_is_noticed(function, fault):
    assert breaches(with_function(released), with_function(function)) == [f"f: {fault}"]


@pytest.mark.parametrize(
    ("before", "after", "faults"),
    [
        (["--a required"], ["--a", "--b"], 0),
        (["--a {x|y}"], ["--a repeatable {z|x|y}"], 0),
        (["file required"], ["path required", "more"], 0),
        (["--a"], [], 1),
        (["--a"], ["--a required"], 1),
        (["--a"], ["--a switch"], 1),
        (["--a switch"], ["--a"], 1),
        (["--a repeatable"], ["--a"], 1),
        (["--a {x|y}"], ["--a {x}"], 1),
        ([], ["--a required"], 1),
        (["file", "name"], ["name", "file"], 2),
    ],
)
def test_a_command_may_only_accept_more(before, after, faults):
    assert len(breaches(with_command(*before), with_command(*after))) == faults


def test_a_lost_name_attribute_or_command_is_noticed():
    now = json.loads(json.dumps(RELEASED))
    del now["names"]["jaxsurv.cox"], now["commands"]["jaxsurv demo"]
    now["names"]["jaxsurv.Result"]["attributes"].remove("plots")
    now["names"]["jaxsurv.InputError"]["bases"].remove("ValueError")
    assert len(breaches(RELEASED, now)) == 4
