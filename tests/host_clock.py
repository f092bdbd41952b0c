"""A clock for the drivers and the emulators that passes only while all of them are waiting.

Drivers time their replies, and emulators their delays and their real-time pace, by the host's clock. On the
real one, a busy machine looks like a silent instrument. Here computing takes no time, however slow it is
and even if the process is stopped. Time moves on only when the driver and every emulator thread are blocked
with nothing to read, so a timeout fires exactly when a reply is withheld.

The clock takes the place of `time` and `select` in `instruments`, pyvisa-py and pyserial for the whole test
session. The sockets, the ptys and the code that counts down a timeout are the real ones. Another process
cannot be seen to wait, so a test that talks to one must give it a timeout that it will never reach.
"""

import importlib
import math
import os
import select
import socket
import sys
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from instruments.usbtmc import import_pyvisa_py

_POLL_S = 0.001  # of real time, between two checks of whether everything is waiting
_STEP_S = 0.01  # the most that one check moves time on, which leaves the kernel time to deliver data
_OVERSHOOT_S = 1e-6  # a wait ends just after its deadline, so that rounding cannot leave any of it over
_MOST_POLLS = 600_000  # at least ten minutes, after which a test has hung and is not merely slow


@dataclass
class Wait:
    readers: list
    writers: list
    deadline_s: float

    def is_blocked(self, now_s):
        try:
            return now_s < self.deadline_s and not any(select.select(self.readers, self.writers, [], 0))
        except (OSError, ValueError):  # one of its files has been closed, so it is about to end
            return False


class HostClock:
    """Stands in for the modules `time` and `select`."""

    error = OSError

    def __init__(self):
        self.now_s = 1000.0
        self.interrupt_s = math.inf  # a driver that is waiting at this time gets Ctrl-C
        self._lock = threading.Lock()
        self._emulators = {}  # each emulator thread's wait, or None while it is computing

    def monotonic(self):
        return self.now_s

    time = perf_counter = monotonic

    def monotonic_ns(self):
        return round(self.now_s * 1e9)

    def sleep(self, seconds):
        self.select([], [], [], seconds)

    def select(self, readers, writers, errors, timeout_s=None):
        wait = Wait(readers, writers, float("inf") if timeout_s is None else self.now_s + timeout_s)
        thread = threading.current_thread()
        if thread in self._emulators:
            return self._wait_as_emulator(thread, wait)
        return self._wait_as_driver(wait)

    def thread(self, *, target, **options):
        """An emulator's thread, which holds the clock still from its creation until it waits or ends."""

        def run():
            try:
                target()
            finally:
                with self._lock:
                    del self._emulators[thread]
                thread.alarm.close()
                thread.bell.close()

        thread = threading.Thread(target=run, **options)
        thread.alarm, thread.bell = socket.socketpair()
        with self._lock:
            self._emulators[thread] = None
        return thread

    def _wait_as_emulator(self, thread, wait):
        with self._lock:
            self._emulators[thread] = wait
        try:
            while self.now_s < wait.deadline_s:
                readable, writable, _ = select.select([*wait.readers, thread.alarm], wait.writers, [])
                if thread.alarm not in readable:
                    return readable, writable, []
                thread.alarm.recv(4096)
            return select.select(wait.readers, wait.writers, [], 0)
        finally:
            with self._lock:
                self._emulators[thread] = None

    def _wait_as_driver(self, wait):
        for _ in range(_MOST_POLLS):
            if self.now_s >= self.interrupt_s:
                self.interrupt_s = math.inf
                raise KeyboardInterrupt
            # With no emulator here, the peer may be another process, which needs the whole of a step.
            ready = _select_or_sleep(wait, _POLL_S if self._emulators else _STEP_S)
            if any(ready) or not self._pass_time(wait):
                return ready
        pytest.fail("an emulator has neither answered nor waited for ten minutes")

    def _pass_time(self, wait):
        """Move time on if everything is blocked. False once `wait` is over and the emulators are at rest."""
        with self._lock:
            others = list(self._emulators.values())
            if not all(other and other.is_blocked(self.now_s) for other in others):
                return True
            if any(_select_or_sleep(wait, 0)):
                return True
            if self.now_s >= wait.deadline_s:
                return False
            deadlines_s = [each.deadline_s + _OVERSHOOT_S for each in (wait, *others)]
            self.now_s = min(self.now_s + _STEP_S, *deadlines_s)
            for thread, other in self._emulators.items():
                if other.deadline_s <= self.now_s:
                    thread.bell.send(b"!")
            return True


def _select_or_sleep(wait, real_s):
    if wait.readers or wait.writers:
        return select.select(wait.readers, wait.writers, [], real_s)
    threading.Event().wait(real_s)  # Windows cannot select on nothing
    return [], [], []


def _sockets_timed_by(clock):
    """The module `socket` for HiSLIP, which leaves its timeouts to the kernel."""

    class TimedSocket(socket.socket):
        def recv_into(self, *arguments):
            if not clock.select([self], [], [], self.gettimeout())[0]:
                raise TimeoutError
            return super().recv_into(*arguments)

    return SimpleNamespace(**vars(socket) | {"socket": TimedSocket})


@pytest.fixture(scope="session", autouse=True)
def host_clock():
    """The clock. A test lets time pass with `host_clock.sleep(seconds)`."""
    import_pyvisa_py()
    libraries = ["pyvisa_py.tcpip", "pyvisa_py.sessions", "pyvisa_py.prologix"]
    libraries += [f"pyvisa_py.protocols.{name}" for name in ("rpc", "hislip")]
    libraries += ["serial.serialutil", "serial.serialposix", "serial.urlhandler.protocol_socket"]
    importlib.import_module("instruments.emulators")
    ours = [name for name in sys.modules if name.partition(".")[0] == "instruments"]
    clock = HostClock()
    with pytest.MonkeyPatch.context() as patch:
        for name in ours + [name for name in libraries if os.name == "posix" or "posix" not in name]:
            module = importlib.import_module(name)
            for replaced in ("time", "select"):
                if vars(module).get(replaced) is sys.modules[replaced]:
                    patch.setattr(module, replaced, clock)
        patch.setattr("pyvisa_py.protocols.hislip.socket", _sockets_timed_by(clock))
        patch.setattr("serial.serialutil.Timeout.TIME", staticmethod(clock.monotonic))
        threads = SimpleNamespace(Thread=clock.thread, Event=threading.Event)
        patch.setattr("instruments.emulators.server.threading", threads)
        yield clock
