"""Record the public names, arguments and flags of the installed jaxsurv, as JSON.

At a release, `python scripts/released_api.py > tests/released/api.json`. The tests then hold every
later version to that record, through `breaches`.

A parameter is written as in a signature: "name", "name=default", "*name" or "**name". A default
that is not a plain value is "...". The keywords behind `**options: Unpack[Keywords]` are listed
once, under "keywords", and referred to as "**Keywords".
"""

import dataclasses
import enum
import inspect
import json
import re
import typing
from collections.abc import Iterator
from importlib import import_module
from inspect import Parameter
from typing import Any

import click

MODULES = ("jaxsurv", *(f"jaxsurv.{x}" for x in ("core", "estimators", "inference", "simulation")))

Record = dict[str, dict[str, Any]]


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _written(parameter: Parameter) -> str:
    stars = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    if parameter.default is Parameter.empty:
        return stars + parameter.name
    return f"{parameter.name}={repr(parameter.default) if _is_plain(parameter.default) else '...'}"


def _unpacked(function: Any, parameter: Parameter) -> Any:
    """The TypedDict of a parameter `**options: Unpack[TypedDict]`, or None."""
    annotation = parameter.annotation
    if isinstance(annotation, str) and "Unpack[" in annotation:
        annotation = eval(annotation, inspect.unwrap(function).__globals__)
    if typing.get_origin(annotation) is typing.Unpack and parameter.kind is Parameter.VAR_KEYWORD:
        return typing.get_args(annotation)[0]
    return None


def signature(function: Any, keywords: dict[str, list[str]], *, skip: int = 0) -> dict[str, Any]:
    """The parameters after the first `skip`, by kind. Any TypedDict is added to `keywords`."""
    kinds = {
        Parameter.POSITIONAL_ONLY: "positional_only",
        Parameter.POSITIONAL_OR_KEYWORD: "positional",
        Parameter.KEYWORD_ONLY: "keyword",
    }
    found: dict[str, list[str]] = {}
    for parameter in list(inspect.signature(function).parameters.values())[skip:]:
        if options := _unpacked(function, parameter):
            names = [
                name if name in options.__required_keys__ else f"{name}=..."
                for name in options.__annotations__
            ]
            title = options.__name__
            while keywords.setdefault(title, names) != names:
                title += "'"
            found.setdefault("keyword", []).append(f"**{title}")
        else:
            found.setdefault(kinds.get(parameter.kind, "rest"), []).append(_written(parameter))
    return found


def _is_ours(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] == "jaxsurv"


def _class(name: str, kind: type, keywords: dict[str, list[str]]) -> Iterator[tuple[str, Any]]:
    """The entries of a class: its constructor and attributes, then each method."""
    ours = [each for each in kind.__mro__ if _is_ours(each)]
    members = {key: x for each in ours[::-1] for key, x in vars(each).items()}
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    methods = {
        key: x
        for key, x in members.items()
        if isinstance(x, staticmethod | classmethod) or inspect.isfunction(x)
        if key not in fields and (key == "__call__" or not key.startswith("_"))
    }
    annotated = [key for each in ours for key in inspect.get_annotations(each)]
    attributes = {key for key in [*members, *annotated] if not key.startswith("_")} - set(methods)
    entry: dict[str, Any] = {"attributes": sorted(attributes)}
    if issubclass(kind, BaseException):
        entry["bases"] = [each.__name__ for each in kind.__mro__[1:-2]]
    elif not issubclass(kind, enum.Enum) and typing.Protocol not in kind.__bases__:
        entry = signature(kind, keywords) | entry
    yield name, {key: x for key, x in entry.items() if x}
    for key, method in methods.items():
        skip = int(inspect.isfunction(method))
        yield f"{name}.{key}", signature(getattr(kind, key), keywords, skip=skip)


def _choices(kind: click.ParamType) -> list[str]:
    """Those of a choice, or of a type that wraps one, such as a list of choices."""
    for each in (kind, *vars(kind).values()):
        if isinstance(each, click.Choice):
            return [str(x) for x in each.choices]
    return []


def _flag(name: str, parameter: click.Parameter) -> str:
    """Such as "--ties {efron|breslow}", "--band switch" or "file required"."""
    traits = {
        "switch": getattr(parameter, "is_flag", False),
        "required": parameter.required,
        "repeatable": parameter.multiple or parameter.nargs == -1,
    }
    words = [name, *(trait for trait, holds in traits.items() if holds)]
    if choices := _choices(parameter.type):
        words.append("{" + "|".join(choices) + "}")
    return " ".join(words)


def _commands(command: click.Command, context: click.Context) -> Iterator[tuple[str, Any]]:
    entry: dict[str, list[str]] = {"arguments": [], "flags": []}
    for each in command.get_params(context):
        kind = "arguments" if isinstance(each, click.Argument) else "flags"
        # A second name for a flag asks nothing more of the user.
        entry[kind] += [
            _flag(name, each).replace(" required", " required" * (name == each.opts[0]))
            for name in sorted(each.opts + each.secondary_opts)
        ]
    yield context.command_path, entry
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            inner = command.get_command(context, name)
            assert inner is not None
            yield from _commands(
                inner, click.Context(inner, context, name, **inner.context_settings)
            )


def record() -> Record:
    """The public surface of the jaxsurv that Python imports."""
    names: dict[str, Any] = {}
    keywords: dict[str, list[str]] = {}
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing):
                names.update(_class(path, thing, keywords))
            else:
                names[path] = signature(thing, keywords) if callable(thing) else {}
    main = import_module("jaxsurv.cli").main
    context = click.Context(main, info_name="jaxsurv", **main.context_settings)
    return {"names": names, "keywords": keywords, "commands": dict(_commands(main, context))}


def _parameters(entry: dict[str, Any], keywords: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """The kind and default of each named parameter. The default is empty if there is none."""
    found = {}
    for kind in ("positional_only", "positional", "keyword"):
        for written in entry.get(kind, ()):
            for each in keywords[written[2:]] if written.startswith("**") else [written]:
                name, _, default = each.partition("=")
                found[name] = kind, default
    return found


def _name_breaches(old: Any, new: Any, old_keywords: Any, new_keywords: Any) -> Iterator[str]:
    for part in ("attributes", "bases"):
        for name in sorted(set(old.get(part, ())) - set(new.get(part, ()))):
            yield f"{name} is no longer among its {part}"
    for rest in old.get("rest", ()):
        if rest.count("*") not in [each.count("*") for each in new.get("rest", ())]:
            yield f"{rest} is gone"
    before, now = _parameters(old, old_keywords), _parameters(new, new_keywords)
    order = [name for name, (kind, _) in now.items() if kind != "keyword"]
    for place, (name, (kind, default)) in enumerate(before.items()):
        # A private field or a positional-only parameter keeps its place, but may be renamed.
        unnamed = name.startswith("_") or kind == "positional_only"
        current = order[place] if unnamed and place < len(order) else name
        if current not in now:
            yield f"{name} is gone"
            continue
        new_kind, new_default = now.pop(current)
        if kind != "keyword" and order[place : place + 1] != [current]:
            yield f"{name} is no longer at position {place + 1}"
        if new_kind == "positional_only" and not unnamed:
            yield f"{name} can no longer be given by name"
        if new_default == "..." and default not in ("", "..."):
            # An argument that has become a shared option has its default there.
            settings = import_module("jaxsurv.analysis.pipeline.options").Settings
            new_default = repr(getattr(settings, name)) if hasattr(settings, name) else "..."
        if default and not new_default:
            yield f"{name} has become required"
        elif default not in ("", "...", new_default):
            yield f"the default of {name} was {default} and is {new_default}"
    yield from (f"{name} is new and required" for name, (_, x) in now.items() if not x)


def _traits(written: str) -> tuple[str, set[str], set[str]]:
    name, *traits = re.sub(r" \{.*\}", "", written).split()
    return name, set(traits), set(re.findall(r"(?<=[{|])[^|}]+", written))


def _command_breaches(old: Any, new: Any) -> Iterator[str]:
    def by_key(entry: Any) -> dict[Any, tuple[str, set[str], set[str]]]:
        """Arguments go by their place, and flags by their name."""
        flags = {each[0]: each for each in map(_traits, entry["flags"])}
        return dict(enumerate(map(_traits, entry["arguments"]))) | flags

    now = by_key(new)
    places = {each[0]: key for key, each in now.items()}
    for key, (name, traits, choices) in by_key(old).items():
        if key not in now:
            yield f"{name} is gone"
            continue
        _, new_traits, new_choices = now.pop(key)
        if places.get(name, key) != key:
            yield f"{name} has moved"
        for trait in sorted((traits - new_traits) & {"switch", "repeatable"}):
            yield f"{name} has lost the trait {trait!r}"
        for trait in sorted((new_traits - traits) & {"switch", "required"}):
            yield f"{name} has gained the trait {trait!r}"
        if new_choices and (lost := choices - new_choices):
            yield f"{name} no longer takes {', '.join(sorted(lost))}"
    yield from (f"{name} is new and required" for name, x, _ in now.values() if "required" in x)


def breaches(old: Record, new: Record) -> list[str]:
    """Every way in which a call written for `old` could fail or change under `new`."""
    found = []
    for part in ("names", "commands"):
        for name, entry in old[part].items():
            if name not in new[part]:
                faults: Any = ["it is gone"]
            elif part == "names":
                faults = _name_breaches(entry, new[part][name], old["keywords"], new["keywords"])
            else:
                faults = _command_breaches(entry, new[part][name])
            found += [f"{name}: {fault}" for fault in faults]
    return found


def as_text(surface: Record) -> str:
    """JSON with a line for each entry."""
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n }"
        for part, entries in surface.items()
    ]
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(as_text(record()))
