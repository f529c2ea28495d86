"""Results with chosen numbers, in the shapes that the analyses give."""

import numpy as np
import pandas as pd

from jaxsurv import Result

NAN = np.nan


def result_of(function, index, rows, diagnostics=None, description="Estimates.", **arguments):
    """Each of the `rows` has a term, the `index` columns, an estimate, its limits and its p-value."""
    columns = ["term", *index, "estimate", "conf_low", "conf_high", "p_value"]
    table = pd.DataFrame([[*x, *[NAN] * (len(columns) - len(x))] for x in rows], columns=columns)
    table.insert(len(index) + 2, "std_error", 0.1)
    call = {"function": function, "arguments": arguments}
    return Result(table, description, "686 rows.", "", diagnostics or {}, call=call)


def rmst(**arguments):
    rows = [
        ("rmst", 0, 1826, 1264.12, 1203.5, 1324.7),
        ("rmst", 1, 1826, 1413.46, 1339.1, 1487.8),
        ("difference", 1, 1826, 149.34, -3.4, 245.2, 0.04996),
        ("ratio", 1, 1826, 1.1181, 1.0412, 1.2007, 0.0002),
    ]
    groups = pd.DataFrame({"group": [0, 1], "rows": [440, 246], "events": [205, 94]})
    text = "Restricted mean survival time up to 1826 days by hormon, adjusted for age + C(grade)."
    given = {"exposure": "hormon", "confounders": "age + C(grade)", "time_unit": "days"}
    return result_of("rmst", ["group", "time"], rows, {"groups": groups}, text, **given | arguments)


def outcome_table(groups=(0, 1), **arguments):
    rows = []
    for outcome, needed in (
        ("death", (20, 12, 60)),
        ("stroke", (-34, 12, -40)),
        ("burn", (-25, -15, -80)),
    ):
        for group in groups:
            own = {
                "patients": (440 - 194 * group // max(groups),),
                "events": (205 - 30 * group,),
                "person_time": (365241,),
                "rate": (0.0061 / 365.241, 0.005 / 365.241, 0.007 / 365.241),
                "risk": (0.5632, 0.504, 0.622),
            }
            if group:
                own |= {
                    "risk_difference": (-1 / needed[0], -0.083, -0.017, 0.01),
                    "number_needed_to_treat": needed,
                    "rmst_difference": (149.3, 53.4, 245.2, 0.002),
                    "hazard_ratio": (0.695, 0.544, 0.888, 0.0036),
                }
            rows += [(term, outcome, group, 1826, *x) for term, x in own.items()]
    given = {"exposure": "hormon", "negative_controls": ["burn"]} | arguments
    return result_of(
        "outcome_table", ["outcome", "group", "time"], rows, None, "Outcomes by hormon.", **given
    )


def robustness(diagnosed=True):
    names = ["Main analysis", "Overlap weights"]
    rows = [
        ("hazard_ratio", x, 1, NAN, y, y - 0.15, y + 0.2, 0.004)
        for x, y in zip(names, (0.7, 0.75), strict=True)
    ]
    about = {"patients": [686, 1650], "events": [299, 280], "e_value": [1.881, 1.74]}
    about = pd.DataFrame(
        {"analysis": names, **about, "e_value_limit": [1.4, 1], "tipping_lambda": [1.31, NAN]}
    )
    diagnostics = {"analyses": about} if diagnosed else {}
    return result_of(
        "robustness", ["analysis", "group", "time"], rows, diagnostics, exposure="hormon"
    )


def subgroups(times=(5,)):
    cells = [("Overall", None), ("meno", 0), ("meno", 1), ("size", "Small"), ("size", "Large")]
    rows = [
        row
        for time in times
        for place, cell in enumerate(cells)
        for row in (
            *(("survival", *cell, group, time, 0.5, 0.4, 0.6) for group in (0, 1)),
            ("difference", *cell, 1, time, 0.1 + place / 100, -0.02, 0.25, 0.2),
        )
    ]
    sizes = [(*cell, x, 100 + 10 * i + x, 20 + i) for i, cell in enumerate(cells) for x in (0, 1)]
    tests = [(x, "difference", t, p / t) for t in times for x, p in (("size", 0.06), ("meno", 2))]
    diagnostics = {
        "subgroup_sizes": pd.DataFrame(
            sizes, columns=["factor", "subgroup", "group", "patients", "events"]
        ),
        "interaction": pd.DataFrame(tests, columns=["factor", "term", "time", "p_value"]),
    }
    index = ["factor", "subgroup", "group", "time"]
    given = {"exposure": "hormon", "time_unit": "years"}
    return result_of("survival_curves", index, rows, diagnostics, "Survival by hormon.", **given)


def logrank():
    rows = [("z", 0, 0, -2.931, NAN, NAN, 0.0034), ("z", 0, 1, -2.1, NAN, NAN, 0.036)]
    rows.append(("max_combo", NAN, NAN, 2.931, NAN, NAN, 0.0062))
    events = pd.DataFrame({"group": [0, 1], "observed": [205.0, 94], "expected": [180.34, 118.66]})
    return result_of("logrank", ["rho", "gamma"], rows, {"events": events}, exposure="hormon")


FLOW = pd.DataFrame(
    {"step": ["In the file", "age >= 18"], "removed": [NAN, 1314], "remaining": [2000, 686]}
)
