"""The tests' clock tells a slow machine from a silent instrument, and timeouts also work on the real one."""

import subprocess
import sys
import time

import pytest

from instruments import InstrumentError
from instruments.emulators import Fault, Transport

TRANSPORTS = pytest.mark.parametrize("transport", [Transport.SERIAL, Transport.PROLOGIX, Transport.SOCKET])


@TRANSPORTS
def test_a_slow_emulator_takes_no_time(counter_bench, host_clock, transport):
    counter, emulator, _ = counter_bench("sr620", transport=transport, timeout_s=0.01)
    execute, began_s = emulator.execute, host_clock.now_s
    emulator.execute = lambda message: (time.sleep(0.1), execute(message))[1]
    assert counter.connection.query("*IDN?") == counter.identity
    assert host_clock.now_s == began_s


@TRANSPORTS
def test_a_reply_is_in_time_or_not_by_its_injected_delay_alone(counter_bench, transport):
    counter, emulator, _ = counter_bench("sr620", transport=transport, timeout_s=0.3)
    emulator.inject(Fault.LATE, delay_s=0.29)
    assert counter.connection.query("*IDN?") == counter.identity
    emulator.inject(Fault.LATE, delay_s=0.31)
    with pytest.raises(InstrumentError, match=r"no whole reply within 0\.3 s"):
        counter.connection.query("*IDN?")


def test_a_timeout_fires_on_the_real_clock():
    """The reply never comes, so a slow machine can only make the wait longer."""
    script = """
import time, instruments, instruments.emulators as emulators
emulator = emulators.GENERATOR_EMULATORS["33500b"](emulators.Clock())
emulator.inject(emulators.Fault.SILENCE, count=2)
with emulators.serve(emulator) as server:
    began_s = time.monotonic()
    try:
        instruments.open_generator("33500b", server.resource, timeout_s=0.5)
    except instruments.InstrumentError as error:
        print(time.monotonic() - began_s, error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert float(output.split()[0]) >= 0.5 and "no whole reply within 0.5 s" in output
