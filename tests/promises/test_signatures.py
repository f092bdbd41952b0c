"""A call that worked in a release still works, and an attribute that could be read still can.

`version1/signatures.json` was recorded from the first release, and is never regenerated. A key is a public
name followed by attributes, such as `rtl:CoreConfig.inputs.divider`, so the private classes on the way may
be renamed or moved. Its value lists the parameters, or is null for something that is not called.
"""

import importlib
import inspect
import json
import typing
from functools import cached_property
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "version1" / "signatures.json").read_text())


def parameters(function):
    """Each parameter as `name` or `name=default`, with `*` before those that need their keyword."""
    written = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in written:
            written.append("*")
        default = parameter.default
        plain = default is None or isinstance(default, bool | int | float | str | tuple)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        suffix = "" if default is parameter.empty else f"={default!r}" if plain else "=..."
        written.append(stars + parameter.name + suffix)
    return written


def breaks(released, now):
    """The parameters that would make a call written for the `released` ones fail, or mean something else."""

    def positional(written):
        return [name.partition("=")[0] for name in written[: (*written, "*").index("*")]]

    names = {name.partition("=")[0] for name in now}
    lost = [name for name in released if name != "*" and name not in now and name not in names]
    moved = [name for at, name in enumerate(positional(released)) if positional(now)[at : at + 1] != [name]]
    demanded = [name for name in now if "=" not in name and "*" not in name and name not in released]
    return lost + moved + demanded


def own_classes(annotation):
    """The project's classes that an annotation mentions."""
    if inspect.isclass(annotation) and annotation.__module__.split(".")[0] in ("hil", "instruments", "rtl"):
        return [annotation]
    return [found for argument in typing.get_args(annotation) for found in own_classes(argument)]


def field_types(owner):
    return {
        name: kind for base in reversed(owner.__mro__) for name, kind in inspect.get_annotations(base).items()
    }


def yields(owner, name):
    """The project's classes of what reading or calling an attribute gives."""
    member = getattr(owner, name, None)
    if isinstance(member, property | cached_property):
        member = getattr(member, "fget", None) or member.func
    if inspect.isfunction(member):
        return own_classes(member.__annotations__.get("return"))
    return [member] if inspect.ismodule(owner) else own_classes(field_types(owner).get(name))


def find(path):
    """What the path names now; None for a field."""
    package, _, attributes = path.partition(":")
    owners, (*way, last) = [importlib.import_module(package)], attributes.split(".")
    for name in way:
        owners = [kind for owner in owners for kind in yields(owner, name)]
    for owner in owners:
        if hasattr(owner, last) or (inspect.isclass(owner) and last in field_types(owner)):
            return getattr(owner, last, None)
    raise AssertionError(f"{path} is gone")


@pytest.mark.parametrize("package", sorted({path.partition(":")[0] for path in RELEASED}))
def test_released_calls_and_attributes_still_work(package):
    found = {path: find(path) for path in RELEASED if path.startswith(f"{package}:")}
    calls = {
        path: breaks(RELEASED[path], parameters(found[path])) for path in found if RELEASED[path] is not None
    }
    assert {path: broken for path, broken in calls.items() if broken} == {}


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda design, *, seed=0, extra=1: 0, []),
        (lambda design=None, seed=0: 0, []),
        (lambda plan, *, seed=0: 0, ["design", "design", "plan"]),
        (lambda design, *, seed=1: 0, ["seed=0"]),
        (lambda design, *, seed=0, extra: 0, ["extra"]),
        (lambda *, design, seed=0: 0, ["design"]),
    ],
)
def test_only_additions_with_defaults_are_allowed(now, broken):
    assert breaks(["design", "*", "seed=0"], parameters(now)) == broken
