"""Recovery over USBTMC, VXI-11 and HiSLIP, through pyvisa-py and PyUSB."""

import subprocess
import sys

import numpy as np
import pytest

from instruments import InstrumentError, open_counter, open_generator
from instruments.emulators import COUNTER_EMULATORS, GENERATOR_EMULATORS, Clock, Fault
from tests.instruments.transports import (
    USB_ADDRESS,
    Device,
    UsbBackend,
    over_hislip,
    over_usb,
    over_vxi11,
    usb_backend,
)


@pytest.fixture(autouse=True)
def no_vendor_library(monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")


@pytest.fixture(params=[over_usb, over_vxi11, over_hislip])
def address_of(request, stack, host_clock):
    return lambda emulator: stack.enter_context(request.param(Device(emulator, host_clock)))


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.DROP, Fault.TRUNCATE])
@pytest.mark.parametrize(("model", "query"), [("53230a", "R? "), ("cnt91", "FETC")])
def test_a_run_goes_on_after_a_marked_gap(address_of, ramp, model, query, fault):
    emulator = COUNTER_EMULATORS[model](Clock(), source := ramp(8000))
    with open_counter(model, address_of(emulator), timeout_s=0.2) as counter:
        counter.start(8000)
        before = counter.read(6000)  # this takes several chunks, with line feeds among their bytes
        emulator.inject(fault, on=query, delay_s=0.5)
        after = counter.read(10)
        assert [(gap.slot, gap.length, gap.cause) for gap in counter.gaps] == [(6000, 1, "lost link")]
    assert source.edges_of(before).tolist() == list(range(1, 6001))
    assert np.isnan(after[0]) and source.edges_of(after[1:]).tolist() == list(range(6011, 6020))


@pytest.mark.parametrize("model", ["33500b", "sdg"])
def test_ctrl_c_in_mid_query_switches_the_modulation_off(address_of, host_clock, model):
    emulator = GENERATOR_EMULATORS[model](Clock())
    with pytest.raises(KeyboardInterrupt), open_generator(model, address_of(emulator)) as generator:
        generator.set_pm(1, frequency_hz=10, deviation_deg=5)
        assert emulator.modulating(1)
        emulator.inject(Fault.LATE, delay_s=60)
        host_clock.interrupt_s = interrupt_s = host_clock.now_s + 0.1
        generator.frequency(1)
    assert not emulator.modulating(1)
    assert host_clock.now_s < interrupt_s + 1  # it did not wait for the reply, or for a timeout


def test_a_query_that_another_program_left_waiting_is_cleared(address_of, ramp):
    (source := ramp(8000)).stop_present = False
    address = address_of(COUNTER_EMULATORS["53230a"](Clock(), source))
    with open_counter("53230a", address) as careless:
        careless.connection.write("MEAS:TINT?")
    with open_counter("53230a", address, timeout_s=0.2) as counter:
        assert counter.model == "53230A" and not counter.connection.spoiled


def test_a_usb_device_that_refuses_a_clear_still_recovers_from_a_late_reply(host_clock):
    emulator = GENERATOR_EMULATORS["sdg"](Clock())
    backend = UsbBackend(Device(emulator, host_clock))
    backend.stalls_clear = True
    with usb_backend(backend), open_generator("sdg", USB_ADDRESS, timeout_s=0.2) as generator:
        emulator.inject(Fault.LATE, on="*OPC?", delay_s=0.3)
        assert generator.set_frequency(1, 1234) == 1234 and not backend.device.clears


def test_what_usb_needs_is_said_in_one_line(monkeypatch):
    with usb_backend(None):
        with pytest.raises(InstrumentError, match=r"^\S+ needs libusb: .*pip install libusb-package$"):
            open_counter("cnt91", USB_ADDRESS)
        monkeypatch.setitem(sys.modules, "usb", None)
        with pytest.raises(InstrumentError, match=r"^\S+ needs PyUSB, .*pip install pyusb$"):
            open_counter("cnt91", USB_ADDRESS)


def test_opening_another_kind_of_address_lists_no_usb_device():
    script = """
import instruments, instruments.emulators as emulators, usb.core
usb.core.find = find = lambda *arguments, **options: print("listed")
with emulators.serve(emulators.GENERATOR_EMULATORS["33500b"](emulators.Clock())) as server:
    instruments.open_generator("33500b", server.resource, timeout_s=3600).close()
print(usb.core.find is find)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"
