"""Finds the public API, writes its reference pages, and checks that its docstrings are complete.

Sphinx loads this file as an extension. `python -m docs.reference [PACKAGE ...]` runs only the check.
"""

import ast
import enum
import importlib
import inspect
import re
import sys
import textwrap
import typing
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString
from pydantic import BaseModel
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util import logging

PACKAGES = (
    "hil.fixed", "hil.bench", "hil.bench.equivalence", "hil.timing", "hil.theory", "hil.report",
    "rtl", "instruments", "instruments.emulators",
)  # fmt: skip


def is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").split(".")[0] in ("hil", "instruments", "rtl")


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that a class has from this project, inherited ones included."""
    for name in sorted({name for base in cls.__mro__ if is_ours(base) for name in vars(base)}):
        member = getattr(cls, name, None)
        hidden = name[0] == "_" or ":meta private:" in (member.__doc__ or "")
        if not hidden and (inspect.isroutine(member) or isinstance(member, property)):
            yield name, member


def _annotations(owner: Any) -> dict[str, Any]:
    try:
        return inspect.get_annotations(owner, eval_str=True)
    except NameError:  # a library that is imported only for type checking
        return inspect.get_annotations(owner)


def classes_named_by(thing: Any) -> Iterator[type]:
    """The project's classes in the annotations of a function, or of a class's fields and members."""
    if isinstance(thing, property | cached_property):
        thing = getattr(thing, "fget", None) or thing.func  # type: ignore[union-attr]
    annotated = [thing]
    if inspect.isclass(thing):
        annotated = [*filter(is_ours, thing.__mro__), thing.__init__]
        for _, member in members(thing):
            yield from classes_named_by(member)
    waiting = [kind for owner in annotated for name, kind in _annotations(owner).items() if name[0] != "_"]
    for kind in waiting:
        waiting += kind if isinstance(kind, list) else typing.get_args(kind)
        # The tables of design and bench files are described key by key in the manual.
        if isinstance(kind, type) and is_ours(kind) and not issubclass(kind, BaseModel):
            yield kind


def public_api() -> dict[str, tuple[dict[str, Any], list[type]]]:
    """For each package, what its `__all__` lists, and the other classes that those take or give."""
    listed = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        listed[package] = {name: getattr(module, name) for name in sorted(module.__all__)}
    waiting = [thing for things in listed.values() for thing in things.values() if callable(thing)]
    first_unlisted = len(waiting)
    for thing in waiting:
        waiting += [kind for kind in dict.fromkeys(classes_named_by(thing)) if kind not in waiting]

    def home(kind: type) -> str:
        return max((name for name in PACKAGES if kind.__module__.startswith(name)), key=len)

    unlisted = sorted(waiting[first_unlisted:], key=lambda kind: kind.__name__)
    return {name: (listed[name], [kind for kind in unlisted if home(kind) == name]) for name in PACKAGES}


def _described(docstring: str | None, *sections: str) -> set[str]:
    parsed = NumpyDocString(docstring or "")
    entries = [entry for section in sections for entry in parsed[section] if entry.desc]
    return {name.strip().lstrip("\\*") for entry in entries for name in entry.name.split(",")}


def _parameters(function: Any) -> set[str]:
    return {name for name in inspect.signature(function).parameters if name[0] != "_" and name != "self"}


def _raises(function: Any) -> bool:
    body = ast.parse(textwrap.dedent(inspect.getsource(function)))
    raised = (node.exc for node in ast.walk(body) if isinstance(node, ast.Raise) and node.exc)
    return any("NotImplementedError" not in ast.unparse(error) for error in raised)


def function_gaps(function: Any) -> Iterator[str]:
    """What a function's docstring leaves out, or describes though it is not there."""
    if not (docstring := inspect.getdoc(function)):
        yield "has no docstring"
        return
    parsed, described = NumpyDocString(docstring), _described(docstring, "Parameters")
    yield from (f"does not describe {name}" for name in sorted(_parameters(function) - described))
    yield from (f"describes {name}, which it does not take" for name in described - _parameters(function))
    if function.__annotations__.get("return") and not (parsed["Returns"] or parsed["Yields"]):
        yield "does not say what it returns"
    if _raises(function) and not parsed["Raises"]:
        yield "does not say what it raises"


def class_gaps(cls: type) -> Iterator[str]:
    """The same for a class and its members. The class's docstring, or a base's, describes the constructor."""
    if not cls.__doc__ or cls.__doc__.startswith(f"{cls.__name__}("):  # the second is a dataclass's own
        yield "has no docstring"
    if not issubclass(cls, enum.Enum | BaseException | BaseModel) and not getattr(cls, "_is_protocol", False):
        docstrings = [inspect.cleandoc(base.__doc__ or "") for base in cls.__mro__ if is_ours(base)]
        described = set().union(*(_described(text, "Parameters", "Attributes") for text in docstrings))
        yield from (f"does not describe {name}" for name in sorted(_parameters(cls) - described))
    for name, member in members(cls):
        if isinstance(member, property | cached_property):
            yield from [f".{name} has no docstring"] * (not inspect.getdoc(member))
        elif name != "elaborate":  # Amaranth calls that one
            yield from (f".{name} {gap}" for gap in function_gaps(member))


def constant_docstring(path: str) -> str:
    """The string under a public constant's assignment, in whichever of its package's modules that is."""
    package, _, name = path.rpartition(".")
    modules = [
        module for module in sys.modules if module.startswith(package) and name in vars(sys.modules[module])
    ]
    found = (ModuleAnalyzer.for_module(module).find_attr_docs().get(("", name)) for module in modules)
    return "\n".join(next(filter(None, found), []))


def gaps(packages: typing.Container[str]) -> Iterator[str]:
    """One line for each thing that is missing from the docstrings of these packages' public API."""
    for package, (listed, unlisted) in public_api().items():
        for name, thing in [*listed.items(), *enumerate(unlisted)] if package in packages else []:
            if not (inspect.isclass(thing) or inspect.isfunction(thing)):
                yield from [f"{package}.{name} has no docstring"] * (
                    not constant_docstring(f"{package}.{name}")
                )
            else:
                for gap in class_gaps(thing) if inspect.isclass(thing) else function_gaps(thing):
                    yield f"{thing.__module__}.{thing.__name__}{'' if gap[0] == '.' else ' '}{gap}"


def page(package: str, listed: dict[str, Any], unlisted: list[type]) -> Iterator[str]:
    """The paragraphs of one package's page, in reStructuredText."""

    def entry(path: str, thing: Any) -> str:
        if inspect.isclass(thing) and issubclass(thing, enum.Enum):
            return f".. autoclass:: {path}\n   :members:\n   :undoc-members:"
        if inspect.isclass(thing):
            names = ", ".join(name for name, _ in members(thing) if name != "elaborate")
            return f".. autoclass:: {path}" + f"\n   :members: {names}" * bool(names)
        if inspect.isfunction(thing):
            return f".. autofunction:: {path}"
        return f".. py:data:: {path}\n\n" + textwrap.indent(constant_docstring(path), "   ")

    yield f"{package}\n{'=' * len(package)}\n\n.. automodule:: {package}"
    yield from (entry(f"{package}.{name}", thing) for name, thing in listed.items())
    if unlisted:
        yield "Related types\n-------------"
        yield "The names above take or give these. Their attributes are stable, but not their import paths."
        yield from (entry(f"{kind.__module__}.{kind.__name__}", kind) for kind in unlisted)


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    pages = {package: "\n\n".join(page(package, *things)) for package, things in public_api().items()}
    pages["index"] = "API reference\n=============\n\n.. toctree::\n   :maxdepth: 1\n\n   " + "\n   ".join(
        pages
    )
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(f"{text}\n", encoding="utf-8")
    for gap in gaps(PACKAGES):
        logging.getLogger(__name__).warning(gap)


def shorten_types(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Napoleon spells out the types of attributes, with private modules and numpy's whole array type."""
    for index, line in enumerate(lines):
        if line.startswith(":type "):  # Sphinx links these, and needs their whole paths
            continue
        line = re.sub(
            r"numpy\.ndarray\[tuple\[Any, \.\.\.\], numpy\.dtype\[numpy\.(\w+)\]\]", r"array of \1", line
        )
        lines[index] = re.sub(r"(?<![`.])\b(hil|rtl|instruments)(\.[a-z_]+){2,}\.(?=[A-Z])", "", line)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", shorten_types, priority=600)  # after Napoleon


if __name__ == "__main__":
    found = list(gaps(sys.argv[1:] or PACKAGES))
    print(*found, f"{len(found)} gaps", sep="\n")
    sys.exit(bool(found))
