"""The published simulation designs, ready to run."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxsurv.errors import choice

if TYPE_CHECKING:
    from jaxsurv.simulation.study import Study

# Each name's module, the function there that builds it, and what it is.
READY = {
    "assumptions": (
        "assumptions",
        "study",
        "Every adjustment and target under delayed entry, censoring, ties and clusters",
    ),
    "lee-rmst": ("lee_rmst", "study", "Lee (2023) 3.3: seven ways to adjust an RMST difference"),
    "lee-rmst-1000": ("lee_rmst", "larger_study", "Lee (2023) A.3: the same with 1,000 people"),
    "lee-rmst-bootstrap": (
        "lee_rmst",
        "bootstrap_study",
        "Lee's methods with 1,000 bootstrap samples in each data set",
    ),
    "lee-solvers": (
        "lee_solvers",
        "study",
        "Lee (2023) 4.8.1: what the quicker solvers of the bounds miss",
    ),
    "learned": (
        "nonlinear",
        "study",
        "Learned and linear doubly robust estimates under non-linear confounding",
    ),
    "lee-sensitivity": (
        "lee_sensitivity",
        "study",
        "Lee (2023) 4.8.2: coverage of the sensitivity interval",
    ),
    "conner-rmst": (
        "conner_rmst",
        "study",
        "Conner (2021) 2.4: the weighted RMST difference and its intervals",
    ),
    "conner-rmst-untuned": (
        "conner_rmst",
        "untuned_study",
        "The same without tuning the share exposed",
    ),
    "g-formula": (
        "feedback",
        "study",
        "The g-formula under feedback, with and without missed examinations",
    ),
    "target-trial": (
        "target_trial",
        "study",
        "Strategies by weighting, beside a right and a wrong g-formula",
    ),
    "gong-schaubel": (
        "waiting_list",
        "study",
        "After Gong and Schaubel (2017) 4: the effect on the treated",
    ),
    "conner-rmtl": (
        "conner_rmtl",
        "weighted_study",
        "Conner (2021) 4.5.1: the weighted difference in time lost",
    ),
    "conner-rmtl-regression": (
        "conner_rmtl",
        "regression_study",
        "Conner (2021) 4.5.2: its regression model",
    ),
    "conner-lifetime": (
        "conner_lifetime",
        "study",
        "Conner (2021) 5.5: four models of the lifetime risk",
    ),
    "pavlic-continuous": (
        "pavlic",
        "continuous_study",
        "Pavlič (2018) 3.3.3: pseudo-values and Pohar Perme",
    ),
    "pavlic-complete": ("pavlic", "complete_study", "The same without censoring"),
    "pavlic-age": ("pavlic", "age_study", "The same with an excess hazard that grows with age"),
    "pavlic-grouped": (
        "pavlic",
        "grouped_study",
        "Pavlič (2018) 3.4.3: the same with grouped times",
    ),
    "pavlic-exponential": (
        "pavlic",
        "exponential_study",
        "Grouped times under exponential censoring",
    ),
    "pavlic-tests": (
        "pavlic_tests",
        "testing_study",
        "Pavlič (2018) 4.1.2: size and power of tests of net survival",
    ),
    "pavlic-observed": (
        "pavlic_tests",
        "observed_study",
        "The test's power when the groups differ in age",
    ),
    "pavlic-stratified": ("pavlic_tests", "stratified_study", "The test with and without strata"),
    "pavlic-strata": ("pavlic_tests", "strata_study", "The test with 3 to 360 strata of age"),
    "nguyen-hazard": ("nguyen", "study", "Nguyen (2023) 1.4: the relative-hazard model"),
    "nguyen-intervals": (
        "nguyen",
        "interval_study",
        "The same with intervals on the log scale, and from parametric draws",
    ),
    "nguyen-partial-year": (
        "nguyen",
        "partial_year_study",
        "The bias from counting a censored year as survived",
    ),
    "nguyen-dose": (
        "nguyen",
        "dose_study",
        "A known optimum, and the size of the closed test under weights",
    ),
}


def ready_study(name: str) -> "Study":
    """A published design by name; `jaxsurv simulate --list` describes them.

    Example:
        >>> list(simulation.ready_study("pavlic-continuous").methods)
        ['pohar_perme', 'pseudo_precise', 'pseudo_approximate']
    """
    module, function, _ = READY[choice("name", name, READY)]
    return getattr(import_module(f"{__name__}.{module}"), function)()
