"""The gateware: the core, its register map, and its way to Verilog or a bitstream."""

import importlib
from typing import TYPE_CHECKING, Any

from rtl.core.config import CoreConfig
from rtl.errors import GatewareError
from rtl.host.registers import REGISTERS, Control, LockState, Status

if TYPE_CHECKING:
    from rtl.core.top import Core
    from rtl.platforms.bitstream import Build, build_bitstream
    from rtl.verilog import to_verilog

__all__ = [
    "REGISTERS", "Build", "Control", "Core", "CoreConfig", "GatewareError", "LockState", "Status",
    "build_bitstream", "to_verilog",
]  # fmt: skip

# These need Amaranth, which the model and the host side should not have to wait for.
_HOMES = {
    "Build": "platforms.bitstream",
    "build_bitstream": "platforms.bitstream",
    "Core": "core.top",
    "to_verilog": "verilog",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtl' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtl.{_HOMES[name]}"), name)
