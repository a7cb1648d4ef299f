"""Record what a release promises, and find what the installed eeq has broken of it.

At a release, run `python tools/public_interface.py > tests/data/interface_VERSION.json`. The
tests hold every later version to each such file, so never write one again.
"""

import functools
import importlib
import inspect
import json
import pkgutil
import re
import typing
from collections.abc import Callable, Iterator

import api_reference as reference
import cyclopts

# What the manual uses besides the names in the API reference.
PATHS = (
    "eeq.estimators.structural.study.generate",
    "eeq.estimators.longitudinal.regimes_study.generate",
    "eeq.estimators.cli.main",
)
# Classes that users get back. They go by name, as their import paths are not promised.
RESULTS = (*(path.rpartition(".")[2] for path in reference.RESULTS), "FittedLearner", "SavedFit")
BLOCK_BASES = ("ClosedForm", "EquationBlock", "LossBlock", "ScoreBlock", "PooledModel")
INTERNAL = {"detached", "asked", "filled", "nudged", *reference.INTERNAL}
PROTOCOLS = {"__getitem__", "__bool__", "__len__", "__iter__", "__array__", "_repr_html_"}
REQUIRED = "(required)"


class Argument(typing.TypedDict):
    """`kind` is how a function's parameter is passed, or what is typed after a flag."""

    name: str
    kind: str
    default: str


class Entry(typing.TypedDict, total=False):
    arguments: list[Argument]
    bases: list[str]


@functools.cache
def _result(name: str) -> type:
    for package in map(importlib.import_module, ("eeq", "eeq.models")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if isinstance(found := vars(importlib.import_module(module.name)).get(name), type):
                return found
    raise AttributeError(name)


def _members(kind: type) -> Iterator[str]:
    """The documented ones. A block's methods are the engine's business."""
    if kind.__name__ in (*reference.SEEN, *BLOCK_BASES):
        yield from _tabulated(kind)
        return
    if hasattr(kind, "prepare") or hasattr(kind, "propensity_block"):
        return
    yield from re.findall(r"^ {4}(\w+):", inspect.getdoc(kind).partition("Attributes:")[2], re.M)
    for name, member in inspect.getmembers_static(kind):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isfunction(function) and function.__module__.startswith("eeq."):
            documented = function.__doc__ and name[0] != "_" and name not in INTERNAL
            if (documented or name in PROTOCOLS) and function.__qualname__ != "Frozen.replace":
                yield name


def _tabulated(kind: type) -> Iterator[str]:
    """The members that head a row of a table in docs/extending.md, as `table.n` and `needs` do."""
    page = reference.PAGE.with_name("extending.md").read_text(encoding="utf-8")
    heads = " ".join(re.findall(r"^\| (`.*?) \|", page, re.M))
    for owner, name in dict.fromkeys(re.findall(r"(?<!\S)`(?:(\w+)\.)?(\w+)", heads)):
        is_hook = not owner and hasattr(kind, "prepare") and hasattr(kind, name)
        if is_hook or owner == kind.__name__.lower():
            yield name


def _arguments(function: Callable[..., object]) -> list[Argument]:
    return [
        Argument(name=each.name, kind=each.kind.name, default=_default(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]


def _default(value: object) -> str:
    return REQUIRED if value is inspect.Parameter.empty else repr(value)


def _command(words: list[str]) -> cyclopts.App:
    app = importlib.import_module("eeq.estimators.cli.app")._app(words)  # noqa: SLF001
    for word in words:
        app = app[word]
    return app


def _commands(words: list[str]) -> Iterator[list[str]]:
    for name in _command(words):
        if not name.startswith("-"):
            yield from list(_commands([*words, name])) or [[*words, name]]


def _flags(words: list[str]) -> list[Argument]:
    def kind(hint: object) -> str:
        return " ".join(re.findall(r"list|str|int|float|bool", str(hint)))

    return [
        Argument(name=name, kind=kind(each.hint), default=_default(each.field_info.default))
        for each in _command(words).assemble_argument_collection()
        for name in each.names
    ]


def _is_field(kind: type, name: str) -> bool:
    declared = any(name in inspect.get_annotations(base) for base in kind.__mro__)
    return declared or (not hasattr(kind, name) and name in kind.__init__.__code__.co_names)


def entry(name: str) -> Entry:
    """Describe "eeq.models.Cox", "Fit.summary", or a command such as "eeq reproduce exposed"."""
    if " " in name:
        return {"arguments": _flags(name.split()[1:])}
    path, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(path) if name.startswith("eeq.") else _result(path)
    if not isinstance(owner, type):
        item = getattr(owner, last)
    elif _is_field(owner, last) or not callable(item := getattr(owner, last)):
        return {}
    if isinstance(item, type) and issubclass(item, Exception):
        return {"bases": [base.__name__ for base in item.__mro__[1:-2]]}
    is_called = callable(item) and last not in (*RESULTS, *reference.GIVEN)
    return {"arguments": _arguments(item)} if is_called and reference.is_ours(item) else {}


def record() -> dict[str, Entry]:
    modules = map(importlib.import_module, reference.MODULES)
    names = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    classes = {name: pkgutil.resolve_name(name) for name in names}
    for name, kind in (classes | {name: _result(name) for name in RESULTS}).items():
        is_class = isinstance(kind, type) and reference.is_ours(kind)
        if is_class and (name in RESULTS or kind.__name__ not in RESULTS):
            names += [f"{name}.{member}" for member in _members(kind)]
    commands = [" ".join(["eeq", *words]) for words in _commands([])]
    return {name: entry(name) for name in (*names, *PATHS, *commands)}


def breaks(then: Entry, now: Entry) -> Iterator[str]:
    """How a use that `then` allowed would fail, or mean something else, under `now`."""
    if then.keys() != now.keys():
        yield "it is another kind of thing"
        return
    yield from (f"it is no {b}" for b in then.get("bases", ()) if b not in now["bases"])
    old, new = then.get("arguments", []), now.get("arguments", [])
    for position, was in enumerate(old):
        name, kind = was["name"], was["kind"]
        if kind.startswith("VAR"):
            same = [each for each in new if each["kind"] == kind]
        elif kind == "POSITIONAL_ONLY":
            same = new[position : position + 1]
        else:
            same = [each for each in new if each["name"] == name]
        if not same:
            yield f"{name} is gone"
        elif "POSITIONAL" in kind and new.index(same[0]) != position:
            yield f"{name} has moved"
        elif same[0]["kind"] not in (kind, *_WIDER.get(kind, ())):
            yield f"{name} was {kind}, and is {same[0]['kind']}"
        elif was["default"] not in (REQUIRED, same[0]["default"]):
            yield f"{name} defaulted to {was['default']}, and now to {same[0]['default']}"
    known = {each["name"] for each in old}
    for position, each in enumerate(new):
        renamed = position < len(old) and old[position]["kind"] == "POSITIONAL_ONLY"
        added = each["name"] not in known and not renamed and not each["kind"].startswith("VAR")
        if added and each["default"] == REQUIRED:
            yield f"{each['name']} is new, and required"


# The kinds that take all that another took.
_WIDER = {
    "POSITIONAL_ONLY": ("POSITIONAL_OR_KEYWORD",),
    "KEYWORD_ONLY": ("POSITIONAL_OR_KEYWORD",),
    "str": ("list str",),
    "int": ("float", "list int"),
    "float": ("list float",),
}

if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in record().items())
    print("{\n" + ",\n".join(lines) + "\n}")
