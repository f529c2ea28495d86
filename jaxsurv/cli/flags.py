"""Flags, made from the annotations and docstrings of the functions that they call."""

import inspect
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click

from jaxsurv.arguments import Form
from jaxsurv.cli.documentation import description
from jaxsurv.cli.output import as_flags


class Values(click.ParamType):
    """A comma-separated list."""

    def __init__(self, kind: click.ParamType, name: str) -> None:
        self.kind, self.name = kind, f"{name}[,...]"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        if not isinstance(value, str):
            return value
        return [self.kind.convert(part.strip(), param, ctx) for part in value.split(",")]


class CountOrWord(click.ParamType):
    """A whole number, or a word that the analysis will judge."""

    name = "count"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        return int(str(value)) if str(value).isdigit() else value


def _matches(
    _ctx: click.Context, _param: click.Parameter, texts: tuple[str, ...]
) -> dict[str, tuple[str, dict[str, str]]] | None:
    found = {}
    for text in texts:
        head, _, recoding = text.partition(":")
        pairs = [part.split("=") for part in [head, *filter(None, recoding.split(","))]]
        if any(len(pair) != 2 for pair in pairs):
            raise click.BadParameter(
                f"write it as sex=gender or sex=gender:1=male,2=female, not {text!r}"
            )
        found[pairs[0][0]] = (pairs[0][1], dict(pairs[1:]))
    return found or None


def _gathered(_ctx: click.Context, param: click.Parameter, given: tuple[Any, ...]) -> object:
    """A flag that is given several times has all those values, if it can have several."""
    if not given:
        return None
    if isinstance(param.type, Values):
        return [value for each in given for value in each]
    if param.metavar in (Form.TABLES.value, Form.CONDITION.value):
        return list(given)
    if param.metavar == Form.FORMULA.value:
        return " + ".join(given)
    if len(set(given)) > 1:
        click.echo(
            f"Warning: {param.opts[0]} is given more than once. Only the last, {given[-1]}, is used.",
            err=True,
        )
    return given[-1]


def _standard(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> object:
    if not texts or not all("=" in text for text in texts):
        return _gathered(ctx, param, texts)
    return dict(part.partition("=")[::2] for part in ",".join(texts).split(","))


def _pairs(_ctx: click.Context, _param: click.Parameter, texts: tuple[str, ...]) -> object:
    pairs = [text.partition("=") for text in texts]
    for name, sign, _ in pairs:
        if not (sign and name.strip()):
            raise click.BadParameter("write it as NAME=VALUE, and give the flag once for each name")
    return {name.strip(): value.strip() for name, _, value in pairs} or None


def _texts(_ctx: click.Context, _param: click.Parameter, texts: tuple[str, ...]) -> object:
    return list(texts) or None


FILE = click.Path(dir_okay=False, path_type=Path)
# What click needs for each form, where that is more than its name.
_FORMS: dict[Form, dict[str, object]] = {
    Form.COLUMNS: {"type": Values(click.STRING, "column")},
    Form.LEVELS: {"type": Values(click.STRING, "value")},
    Form.NUMBERS: {"type": Values(click.FLOAT, "number")},
    Form.PATH: {"type": FILE},
    Form.COUNT_OR_WORD: {"type": CountOrWord()},
    Form.MATCH: {"multiple": True, "callback": _matches, "metavar": Form.MATCH.value},
    **{
        form: {"multiple": True, "callback": _standard, "metavar": form.value}
        for form in (Form.NAME_OR_SHARES, Form.FILE_OR_MEANS)
    },
}


def _parsing(kind: object, default: object) -> dict[str, Any] | None:
    """How click reads an argument of this `kind`; None if only Python can give it."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        found = (_parsing(each, default) for each in parts if each is not NoneType)
        return next(filter(None, found), None)
    if origin is Annotated:
        return _FORMS.get(parts[1], {"metavar": parts[1].value})
    if origin is Literal:
        return {"type": click.Choice(parts)}
    if kind in (Mapping[str, Hashable], Mapping[Hashable, str]):
        return {"multiple": True, "callback": _pairs, "metavar": "NAME=VALUE"}
    if kind == list[str]:
        return {"multiple": True, "callback": _texts}
    if kind is bool and default is False:
        return {"is_flag": True}
    return {"type": kind} if kind in (bool, int, float, str) else None


def _method_parsing(kind: object, names: list[str]) -> dict[str, Any]:
    if kind is str:
        return {"type": click.Choice(names)}
    return {"type": Values(click.Choice([*names, "all"]), "|".join([*names, "all"]))}


def flags_of(
    function: Callable[..., object],
    only: Collection[str] | None = None,
    *,
    optional: bool = False,
    prefix: str = "",
) -> list[click.Option]:
    """A flag for each keyword of `function`, or for `only` some. With `optional`, none is required."""
    from jaxsurv.analysis.pipeline.calling import aliases_of, capabilities_of, parameters_of

    flags, methods = [], list(capabilities_of(function).methods)
    parameters = parameters_of(function)
    for name, each in parameters.items():
        parsing = _parsing(each.annotation, each.default)
        if name == "method" and methods:
            parsing = _method_parsing(each.annotation, methods)
        if each.kind is not each.KEYWORD_ONLY or not parsing or name not in (only or [name]):
            continue
        text = as_flags(description(function, name), parameters).replace("`", "")
        if each.default not in (None, False, (), inspect.Parameter.empty) and "default" not in text:
            shown = each.default if isinstance(each.default, tuple) else [each.default]
            text += f" By default {','.join(map(str, shown))}."
        required = each.default is each.empty and not optional
        text = text[:1].upper() + text[1:]
        if "callback" not in parsing and not parsing.get("is_flag"):
            parsing = {**parsing, "multiple": True, "callback": _gathered}
        flag = as_flags(f"`{prefix}{name}`")
        others = [f"--{alias}" for alias, own in aliases_of(function).items() if own == name]
        flags.append(click.Option([flag, *others], required=required, help=text, **parsing))
    return flags


def names(flags: Iterable[click.Parameter]) -> list[str]:
    """The arguments that `flags` give."""
    return [str(each.name) for each in flags]


class LazyCommand(click.Command):
    """A command that gets further flags from `derive` when it is used, since that imports JAX."""

    def __init__(
        self, name: str | None, *, derive: Callable[[], Sequence[click.Parameter]], **settings: Any
    ) -> None:
        super().__init__(name, **settings)
        self._derive, self._own = derive, vars(self).pop("params")

    @cached_property
    def params(self) -> list[click.Parameter]:  # type: ignore[override]
        """Its own flags, then the derived ones."""
        return [*self._own, *self._derive()]
