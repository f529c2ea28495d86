"""What the terms and columns of summaries are called in print."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxsurv.results.journal.numbers import Kind


class Term(NamedTuple):
    """A term's `name`. One that is `timed` is in the unit of time; a `contrast` has a reference group."""

    name: str
    kind: Kind = "number"
    timed: bool = False
    contrast: bool = False


TERMS = {
    "rmst": Term("RMST", timed=True),
    "rmtl": Term("RMTL", timed=True),
    "rmst_treated": Term("RMST with treatment", timed=True),
    "rmst_untreated": Term("RMST without treatment", timed=True),
    "rmst_observed": Term("Observed RMST", timed=True),
    "rmst_expected": Term("Expected RMST", timed=True),
    "life_lost": Term("Life lost", timed=True),
    "total_gain": Term("Total time gained", timed=True),
    "quantile": Term("Survival time", timed=True),
    "survival": Term("Survival", "percent"),
    "survival_treated": Term("Survival with treatment", "percent"),
    "survival_untreated": Term("Survival without treatment", "percent"),
    "risk": Term("Risk", "percent"),
    "incidence": Term("Cumulative incidence", "percent"),
    "lifetime_risk": Term("Lifetime risk", "percent"),
    "net_survival": Term("Net survival", "percent"),
    "relative_survival": Term("Relative survival", "percent"),
    "disease": Term("Death from the disease", "percent"),
    "other_causes": Term("Death from other causes", "percent"),
    "intervened": Term("Intervened on", "percent"),
    "smr": Term("SMR", "ratio"),
    "excess_rate": Term("Excess deaths per 1,000 person-years"),
    "hazard_ratio": Term("HR", "ratio", contrast=True),
    "risk_difference": Term("Risk difference", "percent", contrast=True),
    "survival_difference": Term("Survival difference", "percent", contrast=True),
    "rmst_difference": Term("RMST difference", timed=True, contrast=True),
    "rmtl_difference": Term("RMTL difference", timed=True, contrast=True),
    "difference": Term("Difference", contrast=True),
    "risk_ratio": Term("Risk ratio", "ratio", contrast=True),
    "rmst_ratio": Term("RMST ratio", "ratio", contrast=True),
    "rmtl_ratio": Term("RMTL ratio", "ratio", contrast=True),
    "ratio": Term("Ratio", "ratio", contrast=True),
    "number_needed_to_treat": Term("NNT", contrast=True),
    "lower": Term("Lower bound"),
    "upper": Term("Upper bound"),
    "optimum": Term("Optimal dose"),
    "chi_square": Term("Chi-square test"),
    "z": Term("z test"),
    "max_combo": Term("Max-combo test"),
    "e_value": Term("E-value", "ratio"),
}
TESTS = ("chi_square", "z", "max_combo")
# These are in the unit of the estimates that they compare or bound.
IN_ANOTHERS_UNIT = ("difference", "lower", "upper")

_HEADINGS = {
    **{"lambda": "Λ", "psi": "ψ", "delta": "δ", "rho": "ρ", "gamma": "γ", "df": "df", "smd": "SMD"},
    **{
        "p_value": "P value",
        "std_error": "SE",
        "conf_low": "Lower limit",
        "conf_high": "Upper limit",
    },
    **{
        "e_value": "E-value",
        "e_value_limit": "E-value of the limit",
        "tipping_lambda": "Tipping Λ",
    },
    **{"chi_square": "Chi-square", "f_value": "F", "aic": "AIC", "probability": "Quantile"},
}
METHODS = {
    "ipw_km": "IPW Kaplan-Meier",
    "ipw_cox": "IPW Cox model",
    "ipcw": "IPCW regression",
    "pseudo": "Pseudo-values",
    "g_computation": "G-computation",
    "pooled_logistic": "Pooled logistic model",
    "flexible_parametric": "Flexible parametric model",
}
_ABBREVIATIONS = {
    "CI": "confidence interval",
    "EHR": "excess hazard ratio",
    "HR": "hazard ratio",
    "IPCW": "inverse probability of censoring weighting",
    "IPW": "inverse probability weighting",
    "NE": "not estimable",
    "NNT": "number needed to treat",
    "NNTB": "number needed to treat for one more patient to benefit",
    "NNTH": "number needed to treat for one more patient to be harmed",
    "NR": "not reached",
    "RMST": "restricted mean survival time",
    "RMTL": "restricted mean time lost",
    "SD": "standard deviation",
    "SE": "standard error",
    "SHR": "subdistribution hazard ratio",
    "SMD": "standardised mean difference",
    "SMR": "standardised mortality ratio",
}
SHORT = {meaning: word for word, meaning in _ABBREVIATIONS.items()}


def words(name: object) -> str:
    """A column or a term that has no label: "Person time" for person_time."""
    text = str(name)
    plain = re.fullmatch(r"[a-z][a-z0-9_]*", text)
    return _HEADINGS.get(text) or (text.replace("_", " ").capitalize() if plain else text)


def abbreviations(texts: Iterable[str]) -> str:
    """The footnote that explains those in `texts`; empty if there are none."""
    used = set(re.findall(r"\b[A-Z]{2,4}\b", " ".join(texts)))
    found = "; ".join(
        f"{word}, {meaning}" for word, meaning in _ABBREVIATIONS.items() if word in used
    )
    return found + "." * bool(found)
