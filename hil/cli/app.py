"""The command group, and the one place where errors become messages and exit statuses."""

import atexit
import importlib
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence

import click

from hil.cli.output import BAD_INPUT, FAILED

VERBS = (
    "demo", "init", "design", "optimize", "simulate", "verify", "verilog", "build",
    "doctor", "measure", "characterise", "compare", "capture", "analyze", "emulate",
)  # fmt: skip
_SPELLINGS = {"characterize": "characterise"}

# Named, not imported: importing them all would cost a second that `--help` does not have.
_USER_ERRORS = {
    "hil.theory": "LoopError",
    "hil.timing": "TimingError",
    "hil.fixed": "DesignError",
    "hil.bench": "BenchError",
    "instruments": "InstrumentError",
    "rtl": "GatewareError",
}


class _Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(VERBS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        cmd_name = _SPELLINGS.get(cmd_name, cmd_name)
        if cmd_name not in VERBS:
            return None
        return importlib.import_module(f"hil.cli.{cmd_name}").command


@click.group(cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="pllbench")
def pllbench() -> None:
    """Design an FPGA phase-locked loop, build it, and measure that it is the loop you designed.

    Exit status: 0 done or passed, 1 failed or inconclusive, 2 bad input or instrument trouble.
    """


def _cause(error: Exception) -> str | None:
    """The message for an error that the user can put right, or None for a fault of ours."""
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    known = (getattr(sys.modules.get(package), name, None) for package, name in _USER_ERRORS.items())
    return str(error) if any(kind and isinstance(error, kind) for kind in known) else None


def _prepare_process() -> None:
    # Every matrix here is tiny, and on a busy machine the threads of BLAS slow it a hundredfold.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # numba and the WebAssembly tools must have a cache folder, which a container's user may lack.
    if "XDG_CACHE_HOME" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="pllbench-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy Windows code page lacks some signs


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command line and return its exit status."""
    _prepare_process()
    try:
        return pllbench.main(arguments, prog_name="pllbench", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.Abort:
        click.echo("pllbench: interrupted", err=True)
        return FAILED
    except Exception as error:
        if (cause := _cause(error)) is None:
            raise
        click.echo(f"pllbench: {' '.join(cause.split())}", err=True)
        return BAD_INPUT
