"""Read a column of text as numbers, dates, answers or labels, and never guess between two readings."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.columns import ANSWERS, refuse
from jaxsurv.data.dates import Spans, written_dates
from jaxsurv.data.reading.numbers import EXACT, characters, in_style, plain_numbers
from jaxsurv.data.reading.options import MISSING
from jaxsurv.data.reading.raw import Cells, as_cells
from jaxsurv.errors import warn

UNKNOWN_WORDS = (
    r"(?i)unk|miss|refus|n[o'’]t (known?|avail|appl|stated|recorded|done|reported|asked|specified)"
    r"|no (data|answer|inform)|^(n/?[adk]|n\.a\.|dk|[?*.–-]+)$"
)
_SAMPLE = 1000
# With more values than this, a column is more likely to tell people apart than to group them.
_MOST_LABELS = 50
_DOTTED = r"^\d+\. ?\d+\."
# What a number or a date without a day looks like when it could as well be a code.
_SHORT = r"^\d*[.,]?\d*$|^\d{4}\D\w\w?$|^\d\d?\D\d{4}$"


def _where(mask: pa.Array | Cells) -> np.ndarray:
    return np.asarray(pc.fill_null(mask, False).to_numpy(zero_copy_only=False), bool)


def _matches(text: pa.Array | Cells, pattern: str) -> np.ndarray:
    return _where(pc.match_substring_regex(text, pattern))


def as_series(text: Cells, index: pd.Index, name: str) -> pd.Series:
    """Text in pandas's own type for it."""
    return text.to_pandas().set_axis(index).rename(name)


def cleaned(text: Cells, codes: Sequence[str]) -> tuple[Cells, set[int]]:
    """The text without stray spaces and with nulls for missing values, and the bytes left in it."""
    present = characters(text)
    if any(byte <= ord(" ") or byte > 127 for byte in present):
        text = pc.utf8_trim_whitespace(text)
        stray = r"[\s\p{Z}]{2,}|[^\S ]|[^\P{Z} ]"
        if pc.any(pc.match_substring_regex(pc.unique(text), stray)).as_py():
            text = pc.replace_substring_regex(text, stray, " ")
        present = characters(text)
    folded = set(bytes(present).lower())
    # The Genomic Data Commons marks a missing value so. Beside ++ and +-, it is a test's result.
    dashes = ("'--", *["--"] * (ord("+") not in present))
    spellings = [
        x
        for x in {*MISSING, *dashes, *map(str.lower, codes)}
        if not x.isascii() or set(x.encode()) <= folded
    ]
    longest, lengths = max(len(x.encode()) for x in spellings), pc.binary_length(text)
    if (pc.min(lengths).as_py() or 0) > longest:
        return text, present
    absent = _where(pc.less_equal(lengths, longest)).copy()
    absent[absent] = _where(
        pc.is_in(pc.utf8_lower(text.filter(absent)), pa.array(spellings, text.type))
    )
    if absent.any():
        text = pc.if_else(pa.array(absent), pa.scalar(None, text.type), text)
        present = characters(text)
    return text, present


class TextColumn:
    """A column of text, and each style's reading of its distinct values.

    Attributes:
        option: the option that settles its style: "decimal", "date_order", or "" for labels.
        plain: its numbers, if they are so plain that nothing else was tried.
        evidence: the styles that alone can read some value.
    """

    def __init__(self, name: str, text: Cells, present: set[int], index: pd.Index) -> None:
        self.name, self.text, self.present, self.index = name, text, present, index
        self.option, self.plain = "", None
        self.evidence: set[str] = set()
        self._readings: dict[str, np.ndarray] = {}
        self._known: dict[str, np.ndarray] = {}
        self._spans: dict[str, Spans] = {}

    @cached_property
    def _coded(self) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The distinct values, each row's place among them or -1, and how often each occurs."""
        coded = self.text.dictionary_encode()
        values = coded.chunks[-1].dictionary if coded.chunks else pa.array([], pa.string())
        codes = pa.chunked_array(
            [x.indices.fill_null(-1) for x in coded.chunks], pa.int32()
        ).to_numpy()
        return values, codes, np.bincount(codes + 1, minlength=len(values) + 1)[1:]

    @cached_property
    def _sample(self) -> pa.Array:
        starts = range(0, len(self.text), max(len(self.text) // 10, _SAMPLE // 10))
        parts = [x for start in starts for x in self.text.slice(start, _SAMPLE // 10).chunks]
        spread = pa.chunked_array(parts, self.text.type).drop_null()
        return (spread if len(spread) > 10 else self.text.drop_null()[:_SAMPLE]).combine_chunks()

    @property
    def series(self) -> pd.Series:
        """The text itself."""
        return as_series(self.text, self.index, self.name)

    def try_plain(self, given: str | None, points: bool) -> bool:
        """Read numbers the quick way, if they leave no doubt about their style."""
        style = "comma" if ord(",") in self.present else "point"
        marked = bool(self.present & set(b".,"))
        if marked and given not in (None, style):
            return False
        found = plain_numbers(self.text, self.present, style)
        if found is not None and marked and given is None:
            other = in_style(self._sample, "point" if style == "comma" else "comma")
            if not np.isnan(other).any() and not (points and style == "point"):
                return False
            self.evidence = {style}
        self.plain = found
        return found is not None

    def try_numbers(self, native: pa.Array | None = None) -> bool:
        """Take it for numbers if that is what it mostly holds. `native` rows have a decimal point."""
        sample = self._sample
        # Much text that is seldom the same, and never a number, need not be looked at whole.
        if (
            len(pc.unique(sample)) > _MOST_LABELS
            and np.isnan([in_style(sample, style) for style in ("point", "comma")]).all()
        ):
            return False
        values, codes, _ = self._coded
        readings = {style: in_style(values, style) for style in ("point", "comma")}
        if not np.isnan(list(readings.values())).all():
            infinite = _matches(values, r"(?i)^[+-]?inf(inity)?$")
            signed = np.where(_matches(values, "^-"), -np.inf, np.inf)
            readings = {style: np.where(infinite, signed, x) for style, x in readings.items()}
        if native is not None:
            own = np.zeros(len(values) + 1, bool)
            own[codes[_where(native)]] = True
            readings["comma"] = np.where(own[:-1], readings["point"], readings["comma"])
        return self._adopt("decimal", readings, {x: ~np.isnan(y) for x, y in readings.items()})

    def try_dates(self) -> bool:
        """Take it for dates if that is what it mostly holds."""
        sample = self._sample
        if not self.present & set(b"0123456789") or (
            len(pc.unique(sample)) > _MOST_LABELS
            and all(np.isnat(x.first).all() for x in written_dates(sample).values())
        ):
            return False
        values = self._coded[0]
        self._spans = written_dates(values)
        known = {style: ~np.isnat(x.first) for style, x in self._spans.items()}
        if not (np.any(list(known.values()), axis=0) & ~_matches(values, _SHORT)).any():
            return False
        return self._adopt("date_order", {x: y.first for x, y in self._spans.items()}, known)

    def _adopt(
        self, option: str, readings: dict[str, np.ndarray], known: dict[str, np.ndarray]
    ) -> bool:
        values, _, counts = self._coded
        (one, first), (other, second) = known.items()
        fits = first | second
        if not fits.any():
            return False
        words = values.filter(~fits)
        # However common a word for "unknown" is, it does not make measurements into labels.
        stray = (
            _matches(words, UNKNOWN_WORDS).all()
            or (fits.sum() > 2 * len(words) and not _matches(words, r"\d").any())
            or fits.sum() > max(len(words), 20)
        )
        if not stray and 2 * counts[fits].sum() < counts.sum():
            return False
        self.option, self._readings, self._known = option, readings, known
        self.evidence = {
            x for x, alone in ((one, first & ~second), (other, second & ~first)) if alone.any()
        }
        return True

    def _rows(self, values: np.ndarray, fill: object) -> np.ndarray:
        return np.append(values, np.array([fill], values.dtype))[self._coded[1]]

    @property
    def two_ways(self) -> np.ndarray:
        """For each distinct value, whether the styles read it differently."""
        first, second = self._readings.values()
        return np.asarray((first != second) & np.any(list(self._known.values()), axis=0))

    def parsed(self, style: str | None, points: bool) -> np.ndarray | Cells:
        """Numbers or dates in `style`; without one, where the styles agree.

        Dates of which some are partial stay text, written year first.
        """
        values, number = self._coded[0], self.option == "decimal"
        if style is None:
            habit = points & ~_matches(values, ",") if number else _matches(values, _DOTTED)
            if (differ := self.two_ways & ~habit).any():
                options = " or ".join(f"`{self.option}={name!r}`" for name in self._readings)
                refuse(
                    self.series,
                    self._rows(differ, False),
                    "can be read in two ways",
                    f"Say which with {options}.",
                )
            style = next(iter(self._readings))
        if not self._known[style].all():
            refuse(
                self.series,
                self._rows(~self._known[style], False),
                f"is mostly {'numbers' if number else 'dates'} but holds something else",
                "Correct it, name it in `na` if it means missing, or name the column in `text` if it "
                "holds labels.",
            )
        if number:
            return self._rows(self._readings[style], np.nan)
        spans = self._spans[style]
        if spans.partial.all() and not self.two_ways.any():
            return self.text  # months such as "May 2010" may be labels
        if spans.partial.any():
            return as_cells(self._rows(spans.as_text().astype(object), None))
        return self._rows(spans.first, "NaT")

    def are_codes(self, values: np.ndarray) -> bool:
        """Whether these whole numbers would lose digits, or merge codes such as 042 and 42."""
        if not self.present <= set(b"0123456789-"):
            return False
        if self.plain is None or not pa.types.is_integer(self.plain.type):
            return bool((np.abs(values) >= EXACT).any())
        return self.padded and pc.count_distinct(self.plain).as_py() < len(self._coded[0])

    @cached_property
    def padded(self) -> bool:
        """Whether it is all digits, and some value has a zero in front."""
        return self.present <= set(b"0123456789") and bool(
            pc.any(
                pc.and_(pc.starts_with(self.text, "0"), pc.greater(pc.binary_length(self.text), 1))
            ).as_py()
        )

    def identifies(self) -> bool:
        """Whether no two rows have the same value."""
        return bool((self._coded[2] == 1).all())

    def labels(self, as_numbers: bool) -> np.ndarray | Cells:
        """Answers as 0 and 1 if wanted `as_numbers`, and other labels with one spelling each."""
        if len(pc.unique(self._sample)) > max(_MOST_LABELS, 0.9 * len(self._sample)):
            return self.text
        values, _, counts = self._coded
        keys = pc.utf8_lower(values)
        seen, answers = pc.unique(keys), ANSWERS | {"0": 0, "1": 1}
        if as_numbers and len(seen) <= len(answers):
            words = set(seen.to_pylist())
            if words == {"t", "f"} or (words <= answers.keys() and words - {"0", "1"}) or not words:
                coded = [(answers | {"t": 1, "f": 0})[key] for key in keys.to_pylist()]
                return self._rows(np.array(coded, float), np.nan)
        if len(seen) == len(values):
            return self.text
        spelt, folded = values.to_pylist(), keys.to_pylist()
        usual = {folded[i]: spelt[i] for i in np.argsort(counts, kind="stable")}
        rare, common = next(
            (x, usual[key]) for x, key in zip(spelt, folded, strict=True) if x != usual[key]
        )
        numbered = _matches(values, r"^\S*\d\S*$").mean() > 0.5
        if numbered and (len(seen) > _MOST_LABELS or 2 * len(values) > counts.sum()):
            return self.text
        warn(
            f"In column {self.name!r}, labels that differ only in case, as {rare!r} and {common!r}, count "
            "as one. To keep them apart, name the column in `text`."
        )
        return as_cells(self._rows(np.array([usual[key] for key in folded], object), None))
