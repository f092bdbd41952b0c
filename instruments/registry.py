"""Drivers by the model names that bench files use."""

import importlib
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from instruments.counters.base import Capabilities, Counter
from instruments.counters.hp53132 import HP53131A, HP53132A
from instruments.counters.keysight53230 import Keysight53220A, Keysight53230A
from instruments.counters.pendulum import CNT90, CNT91
from instruments.counters.sr620 import SR620
from instruments.counters.ticc import TICC
from instruments.errors import InstrumentError
from instruments.generators.base import Generator, GeneratorLimits
from instruments.generators.keysight33500 import Keysight33500B
from instruments.generators.siglent import SiglentSDG

COUNTERS: Mapping[str, type[Counter]] = {
    "53230a": Keysight53230A,
    "53220a": Keysight53220A,
    "53132a": HP53132A,
    "53131a": HP53131A,
    "sr620": SR620,
    "cnt91": CNT91,
    "cnt90": CNT90,
    "fca3100": CNT91,
    "fca3000": CNT90,
    "ticc": TICC,
}
"""The built-in counter drivers, by the model name that a bench file or `open_counter` takes."""

GENERATORS: Mapping[str, type[Generator]] = {
    "33500b": Keysight33500B,
    "33600a": Keysight33500B,
    "sdg": SiglentSDG,
}
"""The built-in generator drivers, by the model name that a bench file or `open_generator` takes."""

# For each kind of driver: its name in messages, the built-in ones, the class that a user should derive
# from, and the name and type of the class attribute that experiments plan from.
_REQUIREMENTS: Mapping[type, tuple[str, Mapping[str, type], str, str, type]] = {
    Counter: ("counter", COUNTERS, "PolledCounter", "capabilities", Capabilities),
    Generator: ("generator", GENERATORS, "Generator", "limits", GeneratorLimits),
}


def counter_class(model: str, *, folder: Path | None = None) -> type[Counter]:
    """Find the driver for a counter, without connecting to anything.

    Parameters
    ----------
    model
        A name in `COUNTERS`, in either case, or a class of your own as `file.py:Class` or `module:Class`.
        That file or module is run.
    folder
        Where a relative `file.py` is looked for. By default, the working directory.

    Returns
    -------
    type[Counter]
        The driver. Its `capabilities` serve for planning; those of an open counter may differ, since they
        follow the model that answered.

    Raises
    ------
    InstrumentError
        If the model is unknown, or your class cannot be loaded or lacks a hook or its `capabilities`.
    """
    return COUNTERS.get(model.lower()) or _own_driver(Counter, model, folder)


def generator_class(model: str, *, folder: Path | None = None) -> type[Generator]:
    """Find the driver for a generator, without connecting to anything.

    Parameters
    ----------
    model
        A name in `GENERATORS`, in either case, or a class of your own as `file.py:Class` or `module:Class`.
        That file or module is run.
    folder
        Where a relative `file.py` is looked for. By default, the working directory.

    Returns
    -------
    type[Generator]
        The driver. Its `limits` serve for planning; those of an open generator may differ, since they
        follow the model that answered.

    Raises
    ------
    InstrumentError
        If the model is unknown, or your class cannot be loaded or lacks a hook or its `limits`.
    """
    return GENERATORS.get(model.lower()) or _own_driver(Generator, model, folder)


def open_counter(model: str, resource: str, *, timeout_s: float = 5.0, folder: Path | None = None) -> Counter:
    """Connect to a counter and check that it is the model named. No setting is changed.

    Parameters
    ----------
    model
        A name in `COUNTERS`, in either case, or a class of your own as `file.py:Class` or `module:Class`.
        That file or module is run.
    resource
        Its VISA address, such as `TCPIP::host::5025::SOCKET`.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.
    folder
        Where a relative `file.py` is looked for. By default, the working directory.

    Returns
    -------
    Counter
        The open counter, for use in a `with` block.

    Raises
    ------
    InstrumentError
        If `counter_class` finds no driver, the address is malformed, nothing answers, or another model
        does.
    """
    return counter_class(model, folder=folder)(resource, timeout_s=timeout_s)


def open_generator(
    model: str, resource: str, *, timeout_s: float = 5.0, folder: Path | None = None
) -> Generator:
    """Connect to a generator and check that it is the model named. No setting is changed.

    Parameters
    ----------
    model
        A name in `GENERATORS`, in either case, or a class of your own as `file.py:Class` or `module:Class`.
        That file or module is run.
    resource
        Its VISA address, such as `TCPIP::host::5025::SOCKET`.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.
    folder
        Where a relative `file.py` is looked for. By default, the working directory.

    Returns
    -------
    Generator
        The open generator, for use in a `with` block.

    Raises
    ------
    InstrumentError
        If `generator_class` finds no driver, the address is malformed, nothing answers, or another model
        does.
    """
    return generator_class(model, folder=folder)(resource, timeout_s=timeout_s)


def _own_driver(base: type, model: str, folder: Path | None) -> Any:
    """Load the class that `file.py:Class` or `module:Class` names, and check that it is a whole driver."""
    noun, built_in, parent, attribute, attribute_type = _REQUIREMENTS[base]
    where, _, name = model.rpartition(":")
    if not where:
        raise InstrumentError(
            f"unknown {noun} model {model!r}: use {', '.join(built_in)}, or file.py:Class for your own"
        )
    try:
        if where.endswith(".py"):
            found = runpy.run_path(str((folder or Path()) / Path(where).expanduser())).get(name)
        else:
            found = getattr(importlib.import_module(where), name, None)
    except Exception as error:  # the user's code may raise anything
        raise InstrumentError(f"cannot load the {noun} {model}: {type(error).__name__}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InstrumentError(f"{where} has no {noun} named {name}: derive it from instruments.{parent}")
    missing = sorted(getattr(found, "__abstractmethods__", ()))
    if not isinstance(getattr(found, attribute, None), attribute_type):
        missing.append(attribute)
    if missing:
        raise InstrumentError(f"the {noun} {model} is incomplete: give it {' and '.join(missing)}")
    return found
