"""Which command runs each test, and which tests share a process.

Every test is in exactly one tier. A pattern is matched against the start of a test's id, after `tests/`.
"""

import re

from tests.properties.cases import CASES

# One case of each analysis. Its command and its other properties reuse the same compiled program.
FIRST_CASES = {name.split()[0]: name for name in reversed(CASES)}
TIERS = {
    # `make test-shipped` runs these with the compiler's settings that users get.
    "shipped": [
        "test_repeatability.py",
        "inference/",
        "core/test_(refit|compiler_faults).py",
        "simulation/test_(runner|planning).py",
        r"test_manual.py::\w+\[(README|planning|learned)",
    ],
    # `make test`
    "quick": [
        "core/(?!test_meshes)",
        "data/",
        "reference/",
        "released/",
        "results/",
        "cli/test_(commands|every_command).py",
        "cli/test_speed.py::test_bench",
        "execution/test_store.py::test_warm",
        "simulation/test_designs.py::test_the_command",
        "analysis/pipeline/test_(bad_input|capabilities).py",
        "estimators/contrasts/test_ipw_km.py",
        "properties/test_properties.py::test_no_public",
        rf"properties/test_properties.py::test_row_order\w+\[({'|'.join(FIRST_CASES.values())})\]",
    ],
    # `make test-slow`
    "slow": [""],
}
_BY_CASE = ("properties/test_(properties|arguments|two_forms).py", "cli/test_every_command.py")


def tier(test):
    name = test.removeprefix("tests/")
    return next(x for x, patterns in TIERS.items() if re.match("|".join(patterns), name))


def group(test, parameters):
    """Tests of one group run in one process, where they share compiled programs and fitted results."""
    file = test.removeprefix("tests/").partition("::")[0]
    if re.match("|".join(_BY_CASE), file) and "name" in parameters:
        return parameters["name"].split()[0]
    return file
