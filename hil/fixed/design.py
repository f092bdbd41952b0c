"""A design: the loop that was asked for, and the hardware that it becomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from hil.common.tables import check_tables
from hil.common.toml import read_toml
from hil.fixed.errors import DesignError
from hil.fixed.schema import Settings
from hil.fixed.synthesis.hardware import Hardware, synthesise
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.theory import Loop, LoopError
from rtl.core.config import CoreConfig

_PRESETS = resources.files("hil.fixed") / "presets"


@dataclass(frozen=True, eq=False)
class Design:
    """Made by `load_design` or `make_design`."""

    name: str
    tables: Mapping[str, Any]
    """The design file's tables, as they were given."""
    continuous: Loop
    settings: Settings = field(repr=False)
    folder: Path = field(repr=False)
    """Where the captures that the file names are looked for."""
    _hardware: Hardware | None = field(repr=False)

    @property
    def has_hardware(self) -> bool:
        """False for a file without `[clock]`, which is theory only."""
        return self._hardware is not None

    @property
    def hardware(self) -> Hardware:
        if self._hardware is None:
            raise DesignError(f"{self.name} has no [clock] table. Add one, with system_hz and reference_hz.")
        return self._hardware

    @property
    def realised(self) -> RealisedLoop:
        return self.hardware.realised

    @property
    def config(self) -> CoreConfig:
        return self.hardware.config

    def changed(self, **tables: Mapping[str, Any] | None) -> "Design":
        """This design with other values: `changed(loop={"bandwidth_hz": 5})`. None removes a key or table."""
        merged = dict(self.tables)
        for name, keys in tables.items():
            table = {**merged.pop(name, {}), **(keys or {})}
            if keys is not None:
                merged[name] = {key: value for key, value in table.items() if value is not None}
        return make_design(merged, name=self.name, folder=self.folder)


def load_design(path: Path | str) -> Design:
    """Read a design file, and work out its hardware."""
    path = Path(path)
    tables = read_toml(path, what="design file", error=DesignError)
    return make_design(tables, name=path.name, folder=path.parent)


def make_design(tables: Mapping[str, Any], *, name: str = "design", folder: Path = Path()) -> Design:
    """As `load_design`, from a design file's tables as nested dictionaries."""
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
    faint = Loop(tuple(np.multiply(loop.numerator, 1e-9)), loop.denominator)
    if table.gain_per_s and faint.is_stable and (margin_db := faint.figures().gain_margin_db):
        limit_per_s = table.gain_per_s * 1e-9 * 10 ** (margin_db / 20)
        return f"The loop is unstable. With this filter, gain_per_s must be below {limit_per_s:.6g}."
    return "The loop is unstable at any gain. The filter's poles must all lie in the left half plane."


def preset_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml")
    )


def preset_text(name: str) -> str:
    """The commented design file that `pllbench init` prints."""
    if name not in preset_names():
        raise DesignError(f"There is no preset {name[:40]!r}. Choose from {', '.join(preset_names())}.")
    return (_PRESETS / f"{name}.toml").read_text(encoding="utf-8")
