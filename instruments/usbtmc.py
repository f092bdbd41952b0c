"""What pyvisa-py leaves out for USB instruments: a device clear, and a plain word on what to install."""

import errno
import importlib
import importlib.util
import sys
import time
from contextlib import suppress
from typing import Any

from instruments.errors import InstrumentError

# From the USB Test and Measurement Class, as `pyvisa_py/protocols/usbtmc.py` lists them.
_TO_HOST_CLASS_INTERFACE = 0xA1
_INITIATE_CLEAR, _CHECK_CLEAR_STATUS = 5, 6
_SUCCESS, _PENDING = 1, 2
_POLL_S = 0.01


def import_pyvisa_py() -> None:
    """Import pyvisa-py without letting it list the USB devices, which it does just to try PyUSB out."""
    if "pyvisa_py" in sys.modules:
        return
    try:
        from usb import core
    except ImportError:
        importlib.import_module("pyvisa_py")
        return
    find, core.find = core.find, lambda *arguments, **options: None
    try:
        importlib.import_module("pyvisa_py")
    finally:
        core.find = find


def require_pyusb(resource: str) -> None:
    """Say in one line what to install, where pyvisa-py would take a paragraph."""
    try:
        from usb import core
    except ImportError:
        raise InstrumentError(
            f"{resource} needs PyUSB, which is the usb extra: run pip install pyusb"
        ) from None
    try:
        core.find(find_all=True)  # this only loads the backend, since its result is not iterated
    except core.NoBackendError:
        if not importlib.util.find_spec("libusb_package"):
            raise InstrumentError(
                f"{resource} needs libusb: install your system's package, or run pip install libusb-package"
            ) from None


def clear(interface: Any, timeout_s: float) -> None:
    """Clear a device that pyvisa-py has opened. One that refuses the request is left as it is."""
    from usb.core import USBError, USBTimeoutError

    def request(code: int, length: int) -> Any:
        number, timeout_ms = interface.usb_intf.bInterfaceNumber, round(timeout_s * 1e3)
        return interface.usb_dev.ctrl_transfer(_TO_HOST_CLASS_INTERFACE, code, 0, number, length, timeout_ms)

    try:
        if request(_INITIATE_CLEAR, 1)[0] != _SUCCESS:
            return
    except USBError as error:
        if error.errno == errno.EPIPE:  # a device stalls a request that it does not know
            return
        raise
    deadline_s = time.monotonic() + timeout_s
    while (status := request(_CHECK_CLEAR_STATUS, 2))[0] == _PENDING:
        if time.monotonic() > deadline_s:
            raise TimeoutError("it does not finish a device clear")
        if status[1] & 1:  # the clear waits for the host to take what is already on its way
            with suppress(USBTimeoutError):
                interface.usb_recv_ep.read(interface.usb_recv_ep.wMaxPacketSize, round(_POLL_S * 1e3))
        else:
            time.sleep(_POLL_S)
    interface.usb_send_ep.clear_halt()  # the clear has halted the endpoint that takes commands
