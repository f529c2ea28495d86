import json
import warnings

import pytest

import jaxsurv
from tests.support import REFERENCE, reference_data, row

CASES = json.loads((REFERENCE / "cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_agrees_with_r(case):
    arguments = dict(case["arguments"])
    if "life_table" in arguments:
        arguments["life_table"] = reference_data(arguments["life_table"].removesuffix(".csv"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
        result = getattr(jaxsurv, case["function"])(reference_data(case["data"]), **arguments)
    for expected in case["rows"]:
        where = {
            name: expected[name]
            for name in ("group", "time", "lambda", "state")
            if name in expected
        }
        found = row(result, expected["term"], **where)
        for column in expected.keys() & {"estimate", "std_error", "p_value"}:
            assert found[column] == pytest.approx(expected[column], **case[f"{column}_tolerance"])
