"""What the headings, titles and cells of published life tables mean."""

import re
from typing import NamedTuple

from jaxsurv.errors import plain

_SEXES = {
    "male": "males?|men|man|m|boys|männer|männlich|hommes?|hombres|maschi|mannen|män|menn|mænd|moški",
    "female": "females?|women|woman|f|w|girls|frauen|weiblich|femmes?|mujeres|femmine|vrouwen|kvinnor"
    "|kvinner|kvinder|ženske",
    "total": "both sexes|both|total|persons|all|t|btsx|insgesamt|ensemble",
}
# In order of preference. The others are figures of a life table that are not needed.
MEASURES = {
    "rate": r"rates?|n?mx|hazard|deathrate|(central |age.specific )?(death|mortality) rates?"
    r"|central rate of mortality",
    "death": r"n?qx|5qx|q|death.probability|probdeath|probabilit(y|ies) of (dying|death)"
    r"|sterbewahrscheinlichkeit",
    "survival": r"prob|n?px|survival|survival.probability|probsurv|probability of surviving",
    "survivors": r"lx|survivors|number surviving",
    "other": r"n?ax|n?dx|nlx|tx|ex|openinterval|lifexp|pylived|totpylived",
}
_ROLES = {
    "age": r"ages?|x|(exact |attained |single )?age.?(group|grp|interval|class|band|years?|in years|x"
    r"|display)?|alter|âge|edad|età|idade|leeftijd|ålder|alder",
    "year": r"years?|ref.date|(calendar |time.)?(year|period)|time|year display|jahr|année|año|anno",
    "sex": r"sex|gender|sex display|geschlecht|sexe|sexo",
    "value": r"value|values|obs.value|numeric|factvaluenumeric",
    "cohort": r"(birth.)?cohort|birth.?year|year.of.birth|yob|generation",
    "notes": r"freq|unit|dataflow|structure.*|last update|obs.flag|conf.status",
}
_YEARS = r"(?<![\d.])((?:1[6-9]|2[0-2])\d\d)(?: ?(?:[-–—/_]|to) ?(\d{4}|\d\d))?(?!\d|\.\d)"
_UNIT = r"(?: ?(?:years?|yrs?|y|jahre?|ans?|años|år))?(?: old| of age)?"
_OVER = r"\+|plus|(?:and|or|&) (?:over|older|above|more)|und (?:mehr|älter)|et plus|y más"
COHORT = re.compile(
    r"cohort \d+x\d+|cohort (life|table|death|mortality|[mq]x)|birth cohort|year of birth"
    r"|generation(al)? life|\bcMx_|[mfb]ltcoh|CohLifeTables",
    re.IGNORECASE,
)


class Ages(NamedTuple):
    """A row's ages as written: the first, and the second number of a range. `open` is for 85+."""

    first: float
    second: float | None = None
    open: bool = False


def _bare(text: object) -> str:
    return " ".join(re.sub(r"[()\[\]]", " ", str(plain(text))).casefold().strip("_ ").split())


def _label(text: object) -> str:
    """Eurostat can give a code with its label, as in "F:Females" or "age: Age class"."""
    return re.sub(r"^\w+: ?(?=\w)", "", _bare(text))


def ages_of(cell: object) -> Ages | None:
    """From 70, 70-74, <1 year, Y_LT1, 100 and over, and so on; None for anything else."""
    text = re.sub(r"^(?:ages?|years?|y)[_ ]?(?=\d|lt|ge|[<>])|(?<=\d),0+$", "", _label(cell))
    if found := re.fullmatch(rf"(-?\d+(?:\.\d+)?){_UNIT}", text):
        return Ages(float(found[1]))
    if found := re.fullmatch(rf"(\d+){_UNIT} ?(?:[-–—_,]|to|bis|à) ?(\d+){_UNIT}", text):
        return Ages(int(found[1]), int(found[2]))
    if found := re.fullmatch(
        rf"(?:<|&lt;|lt|under|less than|unter|moins de?'?) ?(\d+){_UNIT}", text
    ):
        return Ages(0, int(found[1]) - 1)
    over = re.fullmatch(rf"(\d+){_UNIT} ?(?:{_OVER}|-){_UNIT}|(?:ge|>=|≥|over) ?(\d+){_UNIT}", text)
    return Ages(int(over[1] or over[2]), open=True) if over else None


def years_of(text: object, whole: bool = True) -> tuple[int, int] | None:
    """The first and last year that the `whole` text is, or else that it alone holds."""
    text = re.sub(r"^(\d{4})[.,]0+$", r"\1", _bare(text))
    found = re.findall(rf"^[xy]?{_YEARS}\+?$" if whole else _YEARS, text)
    if len(set(found)) != 1:
        return None
    first, last = found[0]
    last = int(first[: 4 - len(last)] + last)
    return int(first), last + 100 * (last < int(first))


def sex_of(text: object) -> str | None:
    """ "male", "female" or "total", if the whole text says so."""
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, _label(text))), None)


def sex_in(text: str) -> str | None:
    """The one sex that a title or a file's name speaks of."""
    text = text.lower().replace("mltper", " male ").replace("fltper", " female ")
    words = [word for word in re.findall(r"[^\W\d_]+", text) if len(word) > 1]
    found = {sex_of(word) for word in words} - {None, "total"}
    return found.pop() if len(found) == 1 else None


def measure_of(text: object) -> str | None:
    """The key of `MEASURES` that a heading or an indicator names, as in "nMx - age-specific ..."."""
    if re.search(r"(?i)margin of error|standard error|confidence", str(text)):
        return "other"
    # A symbol in brackets, as in "Sterbewahrscheinlichkeit [q(x)]", is surer than the words before it.
    if symbol := re.search(r"(?i). [(\[](n?[a-z])\(?x\)?[)\]]$", str(text).strip()):
        return measure_of(f"{symbol[1]}x")
    name = re.split(r" - |:| between | at age | to age | per ", str(text).strip())[0]
    if re.fullmatch(r"n?L\(?x\)?", name):
        return "other"
    for spelling in (_bare(name), _bare(name).replace(" ", ""), _bare(name.partition("(")[0])):
        for measure, words in MEASURES.items():
            if re.fullmatch(words, spelling):
                return measure
    return None


def measure_in(title: str) -> str | None:
    """Whether a title speaks of rates alone, or of probabilities of dying alone."""
    rates = re.search(r"(death|mortality) rates?|\bmx\b", title, re.IGNORECASE)
    chances = re.search(
        r"probabilit(y|ies) of (dying|death)|death probabilit|\bqx\b", title, re.IGNORECASE
    )
    return None if bool(rates) == bool(chances) else "rate" if rates else "death"


def role_of(text: object) -> str | None:
    """Whether a heading is that of the ages, the years, the sexes, or of something else that is known."""
    name = _bare(text).partition(":")[0]
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, name)), None)


class Heading(NamedTuple):
    """What the cells above a column say about it. `rest` is whatever else they say."""

    name: str
    measure: str | None = None
    sex: str | None = None
    years: tuple[int, int] | None = None
    rest: str = ""


def heading_of(cells: list[str]) -> Heading:
    """From a column's cells in the header, top first."""
    found = Heading(cells[-1] if cells else "")
    for cell in cells:
        if measure := measure_of(cell):
            found = found._replace(measure=measure, name=cell)
            continue
        if years := years_of(cell, whole=False):
            found, cell = (
                found._replace(years=years),
                re.sub(rf"(?i)(?:\b[xy])?{_YEARS}", " ", cell),
            )
        words = [cell] if sex_of(cell) else re.split(r"[\s_.,/-]+", cell.strip(" _."))
        if len(sexes := [x for x in words if sex_of(x)]) == 1:
            found, words = found._replace(sex=sex_of(sexes[0])), [x for x in words if x != sexes[0]]
        rest = " ".join(words).strip()
        measure = measure_of(rest)
        found = found._replace(measure=measure or found.measure, rest="" if measure else rest)
    return found
