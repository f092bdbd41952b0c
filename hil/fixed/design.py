"""A design: the loop that was asked for, and the hardware that it becomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from hil.common.reprs import short_repr
from hil.common.tables import check_tables
from hil.common.toml import read_toml
from hil.fixed.errors import DesignError
from hil.fixed.schema import Settings
from hil.fixed.synthesis.hardware import Hardware, synthesise
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.theory import Loop, LoopError
from rtl.core.config import CoreConfig

_PRESETS = resources.files("hil.fixed") / "presets"


@short_repr
@dataclass(frozen=True, eq=False)
class Design:
    """A loop as it was asked for, and the hardware that realises it. See `load_design` and `make_design`.

    Attributes
    ----------
    name
        What messages and reports call it: usually the design file's name.
    tables
        The design file's tables, as they were given.
    continuous
        The requested loop, in continuous time.
    settings
        The same tables once checked, with their defaults, as attributes: `settings.loop.kind`.
    folder
        Where the captures that the file names are looked for.
    """

    name: str
    tables: Mapping[str, Any]
    continuous: Loop
    settings: Settings = field(repr=False)
    folder: Path = field(repr=False)
    _hardware: Hardware | None = field(repr=False)

    @property
    def has_hardware(self) -> bool:
        """False for a file without `[clock]`, which is theory only."""
        return self._hardware is not None

    @property
    def hardware(self) -> Hardware:
        """The core that the design is built as. Raises `DesignError` if there is no `[clock]` table."""
        if self._hardware is None:
            raise DesignError(f"{self.name} has no [clock] table. Add one, with system_hz and reference_hz.")
        return self._hardware

    @property
    def realised(self) -> RealisedLoop:
        """The sampled loop that the hardware is: short for `hardware.realised`."""
        return self.hardware.realised

    @property
    def config(self) -> CoreConfig:
        """The integers from which the gateware and the model are built: short for `hardware.config`."""
        return self.hardware.config

    def changed(self, **tables: Mapping[str, Any] | None) -> "Design":
        """Make a variant of this design, as in `design.changed(loop={"bandwidth_hz": 5})`.

        Parameters
        ----------
        **tables
            For each table to change, its new keys and values. None removes a key, or a whole table.

        Returns
        -------
        Design
            A new design. This one stays as it is.

        Raises
        ------
        DesignError
            If the variant is not a valid design.
        """
        merged = dict(self.tables)
        for name, keys in tables.items():
            table = {**merged.pop(name, {}), **(keys or {})}
            if keys is not None:
                merged[name] = {key: value for key, value in table.items() if value is not None}
        return make_design(merged, name=self.name, folder=self.folder)


def load_design(path: Path | str) -> Design:
    """Read a design file, and work out its hardware.

    Parameters
    ----------
    path
        A TOML file of at most 1 MiB. The manual's page on the design file describes its keys.

    Returns
    -------
    Design
        The design. See `hardware.warnings` for anything that may not work as expected.

    Raises
    ------
    DesignError
        If the file cannot be read, a key is unknown or out of range, or the loop is unstable or cannot be
        built. The message names the remedy.
    """
    path = Path(path)
    tables = read_toml(path, what="design file", error=DesignError)
    return make_design(tables, name=path.name, folder=path.parent)


def make_design(tables: Mapping[str, Any], *, name: str = "design", folder: Path = Path()) -> Design:
    """Make a design from Python values, without a file.

    Parameters
    ----------
    tables
        A design file's tables as nested dictionaries: `{"loop": {"kind": "type2", ...}, ...}`.
    name
        What messages and reports call the design.
    folder
        Where captures named in `[noise]` are looked for.

    Returns
    -------
    Design
        The design, as `load_design` would give it.

    Raises
    ------
    DesignError
        If a key is unknown or out of range, or the loop is unstable or cannot be built.
    """
    settings = check_tables(Settings, tables, source=name, error=DesignError)
    try:
        loop = settings.loop.continuous()
        if not loop.is_stable:
            raise DesignError(_why_unstable(settings, loop))
        hardware = synthesise(settings, loop) if settings.clock else None
    except LoopError as error:
        raise DesignError(f"{name}: [loop] {error}") from None
    except DesignError as error:
        raise DesignError(f"{name}: {error}") from None
    return Design(name, tables, loop, settings, folder, hardware)


def _why_unstable(settings: Settings, loop: Loop) -> str:
    table = settings.loop
    if table.pole_hz and table.natural_hz and table.damping:
        zero_hz = table.natural_hz / (2 * table.damping)
        return f"The loop is unstable. Put pole_hz above the filter's zero at {zero_hz:.4g} Hz."
    # The gain margin of the same loop at a billionth of the gain tells where it becomes unstable.
    weak = Loop(tuple(np.multiply(loop.numerator, 1e-9)), loop.denominator)
    if table.gain_per_s and weak.is_stable and (margin_db := weak.figures().gain_margin_db):
        limit_per_s = table.gain_per_s * 1e-9 * 10 ** (margin_db / 20)
        return f"The loop is unstable. With this filter, gain_per_s must be below {limit_per_s:.6g}."
    return "The loop is unstable at any gain. The filter's poles must all lie in the left half plane."


def preset_names() -> list[str]:
    """List the ready-made designs.

    Returns
    -------
    list of str
        Their names, in alphabetical order.
    """
    return sorted(
        file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml")
    )


def preset_text(name: str) -> str:
    """Give a ready-made design file, as `pllbench init` prints it.

    Parameters
    ----------
    name
        One of `preset_names()`.

    Returns
    -------
    str
        The file's TOML text, with its comments.

    Raises
    ------
    DesignError
        If there is no such preset.
    """
    if name not in preset_names():
        raise DesignError(f"There is no preset {name[:40]!r}. Choose from {', '.join(preset_names())}.")
    return (_PRESETS / f"{name}.toml").read_text(encoding="utf-8")
