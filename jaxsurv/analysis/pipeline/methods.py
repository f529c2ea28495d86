"""What each method takes. An argument is never ignored."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from jaxsurv.errors import InputError, choice, listing, warn


@dataclass(frozen=True)
class Method:
    """One way to do an analysis.

    Attributes:
        phrase: its name in a sentence.
        source: the publications that describe it.
        takes: the arguments that it uses, of those that not every method of its analysis does.
        name: that of a user's own method.
    """

    phrase: str
    source: str
    takes: Collection[str] = ()
    name: str = ""


def _listed(method: object) -> list[object]:
    several = isinstance(method, Collection) and not isinstance(method, str)
    return list(method) if several else [method]  # type: ignore[call-overload]


def has_own(method: object) -> bool:
    """Whether `method` holds a user's own."""
    return any(isinstance(x, Method) for x in _listed(method))


def recorded(method: object) -> object:
    """`method` for the record of a call, which must not hold a user's code."""
    if not has_own(method):
        return method
    return method.name if isinstance(method, Method) else list(map(recorded, _listed(method)))


@dataclass(frozen=True)
class Capabilities:
    """An analysis's rows of the table of what each method takes.

    The table is enforced on every call, and gives the manual's table and the commands' choices.

    Attributes:
        methods: by the value of `method`.
        refused: the shared arguments that no method can honour, each with the reason.
        essential: arguments without which a result would be wrong, so that each of several methods
            must take them.
        harmless: arguments that get a warning, not a refusal, from a method with no use for them.
        idle: shared arguments that have nothing to act on here and get a warning, with the reason.
        runs_long: whether one pass takes so long, or is repeated so often by default, that small data
            must not be padded to their class.
        extensible: whether `method` may hold a user's own.
    """

    methods: Mapping[str, Method] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)
    essential: Collection[str] = ()
    harmless: Collection[str] = ()
    idle: Mapping[str, str] = field(default_factory=dict)
    runs_long: bool = False
    extensible: bool = False

    def with_own(self, method: object) -> "Capabilities":
        """The table with the user's own methods among `method`."""
        methods = dict(self.methods)
        for own in (x for x in _listed(method) if isinstance(x, Method)):
            if not self.extensible:
                raise InputError(
                    "Your own method gives adjusted curves, so it is for rmst, survival_curves, "
                    "survival_quantiles, cumulative_incidence and rmtl."
                )
            if methods.setdefault(own.name, own) is not own or own.name == "all":
                raise InputError(f"Two methods are called {own.name!r}. Give yours another `name`.")
        return replace(self, methods=methods)

    @property
    def specific(self) -> list[str]:
        """The arguments that only some methods take."""
        return sorted({name for method in self.methods.values() for name in method.takes})

    def users(self, argument: str) -> list[str]:
        """The methods that take one of those."""
        return [name for name, method in self.methods.items() if argument in method.takes]

    def chosen(self, method: object, given: Collection[str]) -> list[str]:
        """The names in `method`: one, a list, or "all" that suit the arguments `given`."""
        wanted = [x.name if isinstance(x, Method) else x for x in _listed(method)]
        if wanted == ["all"]:
            needed = [name for name in self.essential if name in given]
            wanted = [name for name, x in self.methods.items() if set(needed) <= set(x.takes)]
        return [choice("method", name, self.methods) for name in dict.fromkeys(wanted or [""])]

    def check(self, names: list[str], given: Collection[str]) -> None:
        """Refuse an argument among those `given` that the methods `names` would not use."""
        for argument in self.refused.keys() & set(given):
            raise InputError(f"{self.refused[argument]}, so it cannot use `{argument}`.")
        for argument in self.idle.keys() & set(given):
            warn(f"{self.idle[argument]}, so `{argument}` changes nothing.")
        for argument in (name for name in self.specific if name in given):
            users = self.users(argument)
            others = [name for name in names if name not in users]
            if others == names or (others and argument in self.essential):
                message = (
                    f"`method={others[0]!r}` does not use `{argument}`; the methods that do are "
                    f"{listing(users)}."
                )
                if argument not in self.harmless:
                    raise InputError(message)
                warn(message)


TEST_ONLY = Capabilities(idle={"level": "A test has no confidence interval"})
