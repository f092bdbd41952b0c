"""A Prologix GPIB adapter in controller mode, with emulators on its bus."""

import re
import time

from instruments.emulators.base import MessageSession, Reply, Session

_LINE = re.compile(rb"((?:\x1b.|[^\x1b\r\n])*+)[\r\n]", re.DOTALL)
_LONGEST_LINE = 1 << 20


class BusInstrument:
    """An instrument on the bus. It keeps its reply until it is told to talk."""

    def __init__(self, session: MessageSession) -> None:
        self.session = session
        self.held: list[Reply] = []

    def listen(self, message: bytes) -> None:
        if self.held + self.session.poll():
            self.held = []
            self.session.emulator.reply_unread()
        self.session.feed(message + b"\n")

    def talk(self) -> Reply | None:
        self.held += self.session.poll()
        return self.held.pop(0) if self.held else None

    def clear(self) -> None:
        self.session.poll()
        self.held = []
        self.session.clear()


class AdapterSession(Session):
    """With a `boot_s`, it is an Arduino: deaf for that long, and then reading after every write, as saved."""

    def __init__(self, bus: dict[int, BusInstrument], boot_s: float = 0.0) -> None:
        self._bus = bus
        self._settings = {"addr": 0, "auto": 0, "read_tmo_ms": 500, "mode": 1, "eos": 0, "eoi": 1}
        self._settings["auto"] = int(boot_s > 0)
        self._awake_s = time.monotonic() + boot_s
        self._partial = b""
        self._deadline_s = 0.0
        self._replies: list[Reply] = []

    @property
    def device(self) -> BusInstrument | None:
        return self._bus.get(self._settings["addr"])

    def feed(self, data: bytes) -> None:
        if time.monotonic() < self._awake_s:
            return
        self._partial += data
        while line := _LINE.match(self._partial):
            self._partial = self._partial[line.end() :]
            if not line[1]:
                continue
            self.busy = False  # any input ends a read
            if line[1].startswith(b"++"):
                self._command(*[*line[1][2:].decode("ascii", "replace").split(), "", ""][:2])
            elif self.device:
                # An ESC makes the next byte literal; a plus sign without one is dropped.
                self.device.listen(re.sub(rb"\x1b(.)|\+", rb"\1", line[1], flags=re.DOTALL))
                if self._settings["auto"]:
                    self._read()
        if len(self._partial) > _LONGEST_LINE:
            self._partial = b""

    def poll(self) -> list[Reply]:
        if self.busy and time.monotonic() > self._deadline_s:
            self.busy = False
        if self.busy and self.device and (reply := self.device.talk()):
            self._replies.append(reply)
            self.busy = False
        replies, self._replies = self._replies, []
        return replies

    def _command(self, name: str, value: str) -> None:
        if name == "read":
            self._read()
        elif name == "clr" and self.device:
            self.device.clear()
        elif name == "trg" and self.device:
            self.device.listen(self.device.session.emulator.trigger().encode())
        elif name == "ver":
            self._say("Prologix GPIB-ETHERNET Controller, SIMULATED")
        elif name in self._settings and value.isdecimal() and len(value) < 6:
            self._settings[name] = int(value)
        elif name in self._settings and not value:
            self._say(str(self._settings[name]))
        elif name not in ("clr", "trg", "eot_enable", "eot_char", "ifc", "llo", "loc", "savecfg"):
            self._say("Unrecognized command")

    def _say(self, text: str) -> None:
        self._replies.append(Reply("++", f"{text}\r\n".encode()))

    def _read(self) -> None:
        if not (device := self.device):
            return
        if reply := device.talk():
            self._replies.append(reply)
        elif device.session.busy:
            self.busy = True
            self._deadline_s = time.monotonic() + min(self._settings["read_tmo_ms"], 3000) / 1e3
        elif data := device.session.emulator.talk():
            self._replies.append(Reply("", data))
