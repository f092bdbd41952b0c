"""Bench files: which instruments there are, and where."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

import instruments
from hil.bench.errors import BenchError
from hil.common.tables import Hertz, Table, check_tables, known_version
from hil.common.toml import read_toml
from instruments import GENERATORS, Counter, Generator, GeneratorLimits, InstrumentError

BENCH_FORMAT_VERSION = 1
VIRTUAL = "virtual"
_USUAL_HIGH_V = 3.3
_CLEAR = 0.1  # the share of a swing that must lie on either side of the trigger level

_Resource = Annotated[str, Field(min_length=1, max_length=500)]
_Timeout = Annotated[float, Field(ge=0.01, le=600)]


class _InstrumentTable(Table):
    @field_validator("model", "resource", mode="before", check_fields=False)
    @classmethod
    def _as_people_type_it(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = value.strip()
        return text if ":" in text else text.lower()  # only addresses and class names have a colon


class CounterTable(_InstrumentTable):
    model: str
    resource: _Resource
    level_v: Annotated[float, Field(ge=-5, le=5)] | None = None
    impedance_ohm: float = 1e6
    external_reference: bool = True
    timeout_s: _Timeout = 5.0
    patience_s: Annotated[float, Field(ge=0, le=1e6)] = 10.0
    rate_hz: Annotated[float, Field(ge=1e-6, le=1e9)] | None = None

    @field_validator("impedance_ohm")
    @classmethod
    def _is_an_input(cls, value: float) -> float:
        if value not in (50, 1e6):
            raise ValueError(f"must be 50 or 1e6, not {value:g}")
        return value


class GeneratorTable(_InstrumentTable):
    model: str
    resource: _Resource
    high_v: Annotated[float, Field(ge=0.1, le=5)] = _USUAL_HIGH_V
    terminated: bool = False
    external_reference: bool = True
    timeout_s: _Timeout = 5.0
    _loaded: type[Generator] | None = None  # set by `make_bench`, which knows the bench file's folder

    @property
    def driver(self) -> type[Generator]:
        return GENERATORS.get(self.model) or self._loaded or instruments.generator_class(self.model)

    @property
    def load_ohm(self) -> float:
        return 50.0 if self.terminated else math.inf

    @property
    def limits(self) -> GeneratorLimits:
        return self.driver.limits


SIMULATED_BOARDS = ("gateware", "bitstream")


class BoardTable(_InstrumentTable):
    model: Literal["pllbench", "icebreaker", "ulx3s", "gateware", "bitstream", "external"] = "pllbench"
    resource: _Resource | None = None
    timeout_s: _Timeout = 1.0
    reference_hz: Hertz | None = None
    output_hz: Hertz | None = None

    @model_validator(mode="after")
    def _keys_suit_the_model(self) -> Self:
        if self.model != "external" and not self.resource:
            raise ValueError('needs resource: its serial port, such as "ASRL3::INSTR", or "virtual"')
        if self.model != "external" and (self.reference_hz or self.output_hz):
            raise ValueError('takes reference_hz and output_hz only with model = "external"')
        if self.model in SIMULATED_BOARDS and self.resource != VIRTUAL:
            raise ValueError(f'of model {self.model} is simulated. Write resource = "virtual"')
        return self


class _File(Table):
    format_version: Annotated[int, known_version(BENCH_FORMAT_VERSION)] = BENCH_FORMAT_VERSION
    counter: CounterTable | None = None
    generator: GeneratorTable | None = None
    board: BoardTable | None = None


@dataclass(frozen=True, eq=False)
class Bench:
    """Which instruments a bench has, and where. Make one with `load_bench` or `make_bench`.

    Attributes
    ----------
    name
        What messages call it: usually the bench file's name.
    counter, generator, board
        The file's tables, with the keys that the manual lists as attributes. One that is absent is None.
    folder
        Where a driver class that the file names is looked for.
    temporary
        Whether the addresses are those of emulators that pllbench has started for one call. Their traffic is
        not logged, since the seed repeats it.
    """

    name: str
    counter: CounterTable
    generator: GeneratorTable | None
    board: BoardTable | None
    folder: Path = field(repr=False)
    temporary: bool = field(default=False, repr=False)

    @property
    def virtual(self) -> bool:
        """Whether pllbench is to start the emulators itself."""
        return self.counter.resource == VIRTUAL

    @property
    def external(self) -> bool:
        """Whether the device is someone else's PLL, or at least has no register link."""
        return self.board is None or self.board.model == "external"

    @property
    def start_high_v(self) -> float:
        """What reaches the counter of the start signal. A 50 Ω input loads the generator's 50 Ω source."""
        if not self.generator:
            return _USUAL_HIGH_V
        loaded = (self.counter_class.capabilities.fixed_impedance_ohm or self.counter.impedance_ohm) == 50
        return self.generator.high_v * (1 if not loaded else 2 / 3 if self.generator.terminated else 1 / 2)

    @property
    def level_v(self) -> float:
        """The trigger level of both inputs."""
        if (fixed_v := self.counter_class.capabilities.fixed_level_v) is not None:
            return fixed_v
        return round(self.start_high_v / 2, 2) if self.counter.level_v is None else self.counter.level_v

    @cached_property
    def counter_class(self) -> type[Counter]:
        """The counter's driver. Its `capabilities` serve for planning before the counter is opened."""
        return instruments.counter_class(self.counter.model, folder=self.folder)

    def at(self, *, counter: str, generator: str, board: str | None) -> "Bench":
        """Copy the bench with other addresses. It must have a generator and a board.

        Parameters
        ----------
        counter, generator, board
            The VISA address of each. An external PLL has none.

        Returns
        -------
        Bench
            The copy.
        """
        assert self.generator and self.board
        model = "external" if self.external else "pllbench"
        return replace(
            self,
            counter=self.counter.model_copy(update={"resource": counter}),
            generator=self.generator.model_copy(update={"resource": generator}),
            board=self.board.model_copy(update={"resource": board, "model": model}),
        )

    def as_toml(self) -> str:
        """Write the bench out.

        Returns
        -------
        str
            The text of a bench file, with only the keys that were given.
        """
        import tomlkit

        tables: dict[str, Any] = {"format_version": BENCH_FORMAT_VERSION}
        for name in ("counter", "generator", "board"):
            if table := getattr(self, name):
                given = {key: v for key, v in table if key in table.model_fields_set and v is not None}
                tables[name] = {key: str(v) if isinstance(v, Fraction) else v for key, v in given.items()}
        return tomlkit.dumps(tables)


def load_bench(path: Path | str) -> Bench:
    """Read a bench file. No instrument is contacted.

    Parameters
    ----------
    path
        The TOML file. If it names a driver class of your own, that code is run.

    Returns
    -------
    Bench
        The checked bench.

    Raises
    ------
    BenchError
        If the file cannot be read, or `make_bench` refuses its tables.
    """
    path = Path(path)
    tables = read_toml(path, what="bench file", error=BenchError)
    return make_bench(tables, name=path.name, folder=path.parent)


def make_bench(
    tables: Mapping[str, Any] | None = None, *, name: str = "the bench", folder: Path = Path()
) -> Bench:
    """Make a bench from the tables that a bench file would hold. No instrument is contacted.

    Parameters
    ----------
    tables
        Nested dictionaries. By default the whole bench is virtual.
    name
        What messages call the bench.
    folder
        Where a driver class of your own is looked for; by default, the working directory.

    Returns
    -------
    Bench
        The checked bench.

    Raises
    ------
    BenchError
        If a key or a model is unknown, a value is out of range, real and virtual instruments are mixed, or
        the start signal would not clearly cross the trigger level.
    """
    file = check_tables(_File, tables or {}, source=name, error=BenchError)
    placed = {key: table.resource for key, table in file if key != "format_version" and table}
    real = [key for key, resource in placed.items() if resource not in (VIRTUAL, None)]
    if real and (virtual := [key for key, resource in placed.items() if resource == VIRTUAL]):
        raise BenchError(
            f"{name}: [{virtual[0]}] is virtual but [{real[0]}] is real, at {placed[real[0]]!r:.60}. "
            "Give every instrument an address, or make them all virtual."
        )
    if not real:
        bench = Bench(
            name,
            file.counter or CounterTable(model="53230a", resource=VIRTUAL),
            file.generator or GeneratorTable(model="33500b", resource=VIRTUAL),
            file.board or BoardTable(resource=VIRTUAL),
            folder,
        )
    elif file.counter:
        bench = Bench(name, file.counter, file.generator, file.board, folder)
    else:
        raise BenchError(f"{name}: the table [counter] is missing. Add it, with model and resource.")
    try:
        bench.counter_class  # noqa: B018 (a wrong model is found now, and not in mid-run)
    except InstrumentError as error:
        raise BenchError(f"{name}: [counter] {error}.") from None
    try:
        if bench.generator:
            bench.generator._loaded = instruments.generator_class(bench.generator.model, folder=folder)
    except InstrumentError as error:
        raise BenchError(f"{name}: [generator] {error}.") from None
    if bench.generator and not _CLEAR <= bench.level_v / bench.start_high_v <= 1 - _CLEAR:
        raise BenchError(
            f"{name}: the counter triggers at {bench.level_v:g} V, but its start signal swings from 0 to "
            f"{bench.start_high_v:.3g} V. Change [generator] high_v, or leave out [counter] level_v."
        )
    return bench
