"""A table's title and footnotes, from the sentences of its result."""

import re

from jaxsurv.results.journal.source import Source
from jaxsurv.results.references import without_references

_FORMULAS = ("confounders", "covariates", "outcome_covariates", "censoring_covariates")
# Sentences that speak of the software, and not of the study.
_FOR_THE_ANALYST = re.compile(r"\b[Tt]he (diagnostic '|column note\b)|^Give `")
_END_OF_OPENING = re.compile(
    r", (?=(?:adjusted|against|and|as|by|from|had|if|in|not|on|weighted|with|within) |\S+ = )|[:;] |\. "
)


def _formula(given: object) -> str:
    if isinstance(given, list | tuple):
        return " + ".join(x if str(x).isidentifier() else f"`{x}`" for x in given)
    return given.strip().removeprefix("~").strip() if isinstance(given, str) else ""


def labelled(source: Source, text: str) -> str:
    """A sentence with labels for the variables that it names."""
    labels, found = source.labels, {}
    for formula in filter(None, (_formula(source.argument(x)) for x in _FORMULAS)):
        found[rf"(?:(?<=for )|(?<= of )|(?<= on )){re.escape(formula)}(?![\w(]| \+)"] = (
            labels.formula(formula)
        )
    for column in ("group", "subgroup"):
        if names := source.variables(column):
            name = re.escape(", ".join(map(str, names)))
            found[rf"(?:(?<= by )|(?<=subgroups of )|(?<=for each )){name}\b"] = labels.variables(
                names
            )
            levels = re.findall(rf"(?<!\w){name} = (-?\d+(?:\.\d+)?|\w[\w-]*)", text)
            for level in levels:
                shown = source.value(column, level, named=True)
                if column != "group":
                    shown = f"{labels.variables(names)} = {labels.level(names, level)}"
                found[rf"(?<!\w){name} = {re.escape(level)}(?![\w-]|\.\d)"] = shown
    if isinstance(time := source.argument("time"), str):
        found[rf"(?:(?<=up to )|(?<= at )){re.escape(time)} = "] = "time "
    if not found:
        return text
    texts = list(found.values())
    return re.sub("|".join(f"({x})" for x in found), lambda x: texts[(x.lastindex or 1) - 1], text)


def title(source: Source, description: str) -> str:
    """The description's opening, which says what was estimated."""
    if source.function == "derive":
        return "Derived estimates"
    opening = _END_OF_OPENING.split(description)[0]
    opening = re.sub(r"(?<=ratios)( .*model) of .*|(?<=ratios) for (?!cause).*", r"\1", opening)
    return labelled(source, opening).removesuffix(".")


def method(source: Source, description: str) -> str:
    """The footnote that says how the estimates and their intervals were made."""
    sentences = re.split(
        r"(?<!\bal\.)(?<=\.) (?=[A-Z\d])", without_references(source.result.inference)
    )
    kept = [x for x in sentences if not _FOR_THE_ANALYST.search(x)]
    # What is said of every subgroup is said once, at the end.
    parts = max(sum(bool(re.match(r"Where .*?: ", x)) for x in kept), 2)
    once = [
        x for place, x in enumerate(kept) if kept.count(x) < parts or x not in kept[place + 1 :]
    ]
    text = labelled(source, " ".join([description, *once]))
    # Results in older files say only "intervals".
    text = re.sub(r"(?<=\d% )((?:[A-Za-z]+ )?)intervals", r"\1confidence intervals", text)
    text = re.sub(r" \(column '[^']*'\)", "", text.replace("confidence confidence", "confidence"))
    return text.replace("`", "")
