"""A SCPI parser: long and short forms, optional nodes, relative paths, settings and an error queue."""

import functools
import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from instruments.emulators.base import Answer, Later, MessageEmulator
from instruments.emulators.clock import Clock

_MESSAGES = {
    -104: "Data type error", -108: "Parameter not allowed", -109: "Missing parameter",
    -113: "Undefined header", -213: "Init ignored", -221: "Settings conflict",
    -222: "Data out of range", -224: "Illegal parameter value", -230: "Data corrupt or stale",
    -321: "Storage fault", -410: "Query INTERRUPTED", -420: "Query UNTERMINATED",
    -440: "Query UNTERMINATED after indefinite response", 580: "Reference phase-locked loop is unlocked",
    2009: "No valid external timebase", 2010: "External timebase failed during measurement",
}  # fmt: skip
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)", re.ASCII)
_UNITS = {
    "": 1, "V": 1, "VPP": 1, "MV": 1e-3, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6,
    "S": 1, "MS": 1e-3, "US": 1e-6, "NS": 1e-9, "OHM": 1, "MOHM": 1e6, "DEG": 1,
}  # fmt: skip


class ScpiError(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


@dataclass(frozen=True)
class Call:
    """One command: its numeric suffix (1 if none) and its parameters in upper case."""

    channel: int
    parameters: list[str]

    def only(self) -> str:
        if len(self.parameters) != 1:
            raise ScpiError(-108 if self.parameters else -109)
        return self.parameters[0]


@dataclass(frozen=True)
class Number:
    least: float
    most: float
    step: float = 0.0
    """Values are rounded to this. With a step of 1 they are answered as integers."""
    infinite: bool = False
    only_ends: bool = False


Kind = Number | tuple[str, ...] | type[bool]
Handler = Callable[[Call], Answer | Later]


@functools.cache
def _compile(pattern: str) -> re.Pattern[str]:
    """Turn the manuals' notation, such as `[SOURce#:]FREQuency[:CW]`, into a regular expression."""
    text = pattern.replace("*", r"\*").replace("?", r"\?").replace("[", "(?:").replace("]", ")?")
    return re.compile(re.sub(r"[a-z]+", lambda tail: f"(?:{tail[0].upper()})?", text).replace("#", "([12])?"))


def choose(word: str, choices: tuple[str, ...]) -> str:
    """The short form of the choice that `word` spells."""
    for choice in choices:
        if _compile(choice).fullmatch(word):
            return re.sub("[a-z]", "", choice)
    raise ScpiError(-224)


def number(text: str) -> float:
    if not (match := _NUMBER.fullmatch(text)) or match[2] not in _UNITS:
        raise ScpiError(-104)
    return float(match[1]) * _UNITS[match[2]]


def whole(text: str, least: int, most: int) -> int:
    if not least <= (value := number(text)) <= most:
        raise ScpiError(-222)
    return round(value)


def block(data: bytes) -> bytes:
    """A definite-length block."""
    return b"#%d%d" % (len(str(len(data))), len(data)) + data


def _split(text: str, separator: str) -> list[str]:
    parts = re.findall(rf"""(?:"[^"]*"|'[^']*'|\([^()]*\)|[^{separator}])+""", text)
    return [part.strip() for part in parts if part.strip()]


class ScpiEmulator(MessageEmulator):
    identity: str
    """The reply to `*IDN?`, with `{}` in place of the serial number."""
    queue_depth = 20
    overflow_entry = '-350,"Queue overflow"'
    plus: ClassVar[str] = "+"
    """What comes before a whole number that is not negative."""
    identity_ends_message: ClassVar[bool] = False

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self.errors: deque[str] = deque()
        self._values: dict[tuple[str, int], Any] = {}
        self._defaults: dict[tuple[str, int], Any] = {}
        self._commands: list[tuple[re.Pattern[str], Handler]] = []
        self._find = functools.lru_cache(maxsize=1024)(self._search)
        self._event_status = 128  # power-on
        self._questionable = 0
        self.action("*IDN?", lambda: self.identity.format(self._mark))
        self.action("*RST", self.reset)
        self.action("*CLS", self._clear_status)
        self.action("*WAI", lambda: Later(self.finished))
        self.action("*OPC?", lambda: Later(self.finished, lambda: "1"))
        self.action("*ESR?", self._read_event_status)
        self.action("*STB?", lambda: self.integer(4 * bool(self.errors)))
        self.action("*TST?", lambda: self.integer(0))
        self.action("STATus:PRESet", lambda: None)
        self.action("STATus:QUEStionable[:EVENt]?", self._read_questionable)
        self.action("SYSTem:ERRor[:NEXT]?", self._next_error)
        self.setting("*ESE", "event mask", Number(0, 255, 1), 0, kept=True)
        self.setting("*SRE", "service mask", Number(0, 255, 1), 0, kept=True)

    def command(self, pattern: str, handler: Handler) -> None:
        """Define a command. A later definition hides an earlier one."""
        self._commands.insert(0, (_compile(pattern), handler))
        self._find.cache_clear()

    def action(self, pattern: str, act: Callable[[], Answer | Later]) -> None:
        """Define a command that takes no parameters."""

        def handler(call: Call) -> Answer | Later:
            if call.parameters:
                raise ScpiError(-108)
            return act()

        self.command(pattern, handler)

    def setting(
        self, pattern: str, name: str, kind: Kind, default: object, *,
        then: Callable[[int], object] | None = None, kept: bool = False,
    ) -> None:  # fmt: skip
        """Define a value and its query. A write calls `then(channel)`. A `kept` value survives `*RST`."""
        for channel in (1, 2):
            self._values[name, channel] = default
            if not kept:
                self._defaults[name, channel] = default

        def write(call: Call) -> None:
            self.put(name, self.parse(call.only(), kind, default), call.channel)
            if then:
                then(call.channel)

        def query(call: Call) -> str:
            value = self.get(name, call.channel)
            if call.parameters:
                value = self.parse(choose(call.only(), ("MINimum", "MAXimum", "DEFault")), kind, default)
            if isinstance(kind, Number):
                return self.integer(value) if kind.step == 1 and value < math.inf else self.real(value)
            return str(int(value)) if kind is bool else value

        self.command(pattern, write)
        self.command(pattern + "?", query)

    def get(self, name: str, channel: int = 1) -> Any:
        return self._values[name, channel]

    def put(self, name: str, value: object, channel: int = 1) -> None:
        self._values[name, channel] = value

    def parse(self, word: str, kind: Kind, default: object = None) -> Any:
        if isinstance(kind, tuple):
            return choose(word, kind)
        if not isinstance(kind, Number):
            return word == "ON" if word in ("ON", "OFF") else abs(number(word)) >= 0.5
        if word[:1].isalpha():
            named = {"MIN": kind.least, "MAX": kind.most, "DEF": default, "INF": math.inf}
            return named[choose(word, ("MINimum", "MAXimum", "DEFault", *["INFinity"] * kind.infinite))]
        value = number(word)
        if kind.infinite and value >= 9.9e37:
            return math.inf
        if not kind.least <= value <= kind.most:  # the instruments report it, then apply the nearest limit
            self.report(-222)
            value = min(max(value, kind.least), kind.most)
        if kind.only_ends and value not in (kind.least, kind.most):
            raise ScpiError(-224)
        return float(f"{round(value / kind.step) * kind.step:.15g}") if kind.step else value

    def integer(self, value: float) -> str:
        return f"{self.plus if value >= 0 else ''}{round(value)}"

    def real(self, value: float) -> str:
        return f"{min(value, 9.9e37):+.15E}"

    def report(self, code: int) -> None:
        """Queue an error."""
        self._event_status |= {1: 32, 2: 16, 4: 4}.get(-code // 100, 8)
        if len(self.errors) < self.queue_depth:
            self.errors.append(f'{self.integer(code)},"{_MESSAGES[code]}"')
        else:
            self.errors[-1] = self.overflow_entry

    def reset(self) -> None:
        self._values.update(self._defaults)

    def finished(self) -> bool:
        """Carry on with any measurement as far as the pace allows, and say whether it has ended."""
        return True

    def observe(self) -> None:
        """Update the status for outside changes, such as a lost reference. It runs before each command."""

    def reply_unread(self) -> None:
        self.report(-410)

    def talk(self) -> bytes:
        self.report(-420)
        return b""

    def execute(self, message: str) -> Iterator[Answer | Later]:
        path, identified = "", False
        for unit in _split(message.upper(), ";"):
            header, *rest = unit.split(None, 1)
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            try:
                if identified and header.endswith("?"):
                    raise ScpiError(-440)
                identified |= self.identity_ends_message and header == "*IDN?"
                handler, channel = self._find(header[:200])
                self.observe()
                yield handler(Call(channel, _split("".join(rest), ",")))
            except ScpiError as error:
                self.report(error.code)
                if -200 < error.code <= -100:  # a syntax error discards the rest of the message
                    return

    def _search(self, header: str) -> tuple[Handler, int]:
        for pattern, handler in self._commands:
            if match := pattern.fullmatch(header):
                return handler, int(next(filter(None, match.groups()), 1))
        raise ScpiError(-113)

    def _next_error(self) -> str:
        return self.errors.popleft() if self.errors else f'{self.plus}0,"No error"'

    def _clear_status(self) -> None:
        self.errors.clear()
        self._event_status = self._questionable = 0

    def _read_event_status(self) -> str:
        status, self._event_status = self._event_status, 0
        return self.integer(status)

    def _read_questionable(self) -> str:
        status, self._questionable = self._questionable, 0
        return self.integer(status)
