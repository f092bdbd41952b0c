"""What can go wrong on a bench."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from instruments import InstrumentError


class BenchError(Exception):
    """A bench file, a request or a folder of captures that the user can put right."""


class DutError(BenchError):
    """The instruments work, but the DUT cannot be measured: it does not lock, for example.

    If an experiment raises it, `measure` and `compare` return a failed result with the message as its cause.
    """


def require_range(name: str, value: float | None, least: float, most: float) -> None:
    """Refuse a setting outside its range. None stands for the default."""
    if value is not None and not least <= value <= most:
        raise BenchError(f"{name} must be from {least:g} to {most:g}, not {value:g}.")


@contextmanager
def undoing(undo: Callable[[], object]) -> Iterator[None]:
    """Call `undo` however the block ends. If both fail, it is the block's error that is raised."""
    try:
        yield
    except BaseException:
        with suppress(InstrumentError):
            undo()
        raise
    undo()
