"""`pllbench analyze`: statistics, masks and a report for any capture."""

import math
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hil.cli.output import DIRECTORY, DONE, FAILED, FILE, emit, json_option, note, table

if TYPE_CHECKING:
    from collections.abc import Iterator

    from hil.timing import Analysis, Hat, Record


class _Numbers(click.ParamType):
    """Numbers with commas between them, or one of some words."""

    name = "numbers"

    def __init__(self, expected: str, *, count: int | None = None, words: tuple[str, ...] = ()) -> None:
        self._expected, self._count, self._words = expected, count, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value.lower() in self._words:
            return value.lower()
        numbers = tuple(map(_number, value.replace(",", " ").split()))
        if not numbers or any(map(math.isnan, numbers)) or self._count not in (None, len(numbers)):
            self.fail(f"{value!r} is not {self._expected}.", param, ctx)
        return numbers[0] if self._count == 1 else numbers


def _number(text: str) -> float:
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        return math.nan


def _all_digits(text: str) -> Decimal:
    """A number with every digit that was typed: an optical frequency has more than a float holds."""
    if "/" in text or not math.isfinite(_number(text)):
        raise click.BadParameter(f"{text!r} is not a number of hertz, such as 10e6.")
    return Decimal(text)


_SECONDS = _Numbers("a number of seconds, such as 0.1 or 1/30", count=1)
_FACTOR = _Numbers("a number, such as -1, 2.5e-3 or 1/8", count=1)
_RANGE = _Numbers("two numbers, such as 1,1000", count=2)
_TAUS = _Numbers("octave, decade, all, or seconds such as 1,10,100", words=("octave", "decade", "all"))
_KINDS = click.Choice(["time-error", "interval", "frequency", "period", "timestamp"])


def _list_masks(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        from hil.timing import standard_masks

        rows = [(m.name, m.title, ", ".join(limit.label for limit in m.limits)) for m in standard_masks()]
        click.echo(table(("name", "what it is", "limits"), rows))
        context.exit()


@click.command("analyze")
@click.argument("paths", metavar="CAPTURE...", nargs=-1, required=True, type=FILE)
@click.option(
    "--tau0",
    "tau0_s",
    type=_SECONDS,
    metavar="S",
    show_default="from the file, else 1",
    help="Sample interval in seconds.",
)
@click.option(
    "--unit",
    metavar="U",
    show_default="from the file, else s",
    help="s, ms, us, ns, ps; cycles, UI, deg, rad; for frequency Hz, kHz, MHz, fractional, ppm, ppb.",
)
@click.option("--scale", type=_FACTOR, metavar="X", help="Multiply the values by this, to give that unit.")
@click.option("--kind", type=_KINDS, help="What the values are. An interval runs from start to stop.")
@click.option("--column", metavar="N|NAME", help="The column of readings, counted from 1 or by heading.")
@click.option("--time-column", metavar="N|NAME", help="The column of times; several, such as 1,2; or none.")
@click.option("--time-unit", metavar="U", help="The unit of the times: ns, us, ms, s, min, h or d.")
@click.option("--source", metavar="NAME", help="The channel, program or server, if the file has several.")
@click.option(
    "--nominal",
    "nominal_hz",
    type=_all_digits,
    metavar="HZ",
    help="Nominal frequency, for readings in Hz, cycles, UI, degrees or radians.",
)
@click.option(
    "--wrap", "wrap_s", type=_SECONDS, metavar="S", help="Period at which readings wrap; 0 for none."
)
@click.option(
    "--decimal-comma/--decimal-point", default=None, help="Settle whether 1,5 is one number or two."
)
@click.option(
    "--minus", type=FILE, metavar="CAPTURE", help="Subtract this capture, read with the same options."
)
@click.option("--from", "from_s", type=_SECONDS, metavar="S", help="Start so long after the first reading.")
@click.option("--to", "to_s", type=_SECONDS, metavar="S", help="End so long after the first reading.")
@click.option("--remove-outliers", is_flag=True, help="Turn outliers into gaps.")
@click.option("--remove-steps", is_flag=True, help="Take out phase steps, by moving what follows each.")
@click.option(
    "--detrend",
    type=click.Choice(["offset", "frequency", "drift"]),
    help="Remove the mean, the best line or the best parabola.",
)
@click.option(
    "--filter",
    "filter_hz",
    type=float,
    metavar="HZ",
    help="First-order low-pass filter; the ITU-T wander masks assume 10.",
)
@click.option("--average", type=int, metavar="N", help="Moving average; G.8272 takes 100 samples for PTP.")
@click.option(
    "--stats",
    default="oadev,mdev,tdev,mtie",
    metavar="A,B",
    help="Any of adev, oadev, mdev, tdev, hdev, ohdev, totdev, tierms, mtie; or all.",
)
@click.option(
    "--taus",
    type=_TAUS,
    default="octave",
    metavar="TAUS",
    help="octave, decade, all, or seconds such as 1,10,100.",
)
@click.option("--confidence", default=0.683, metavar="P", help="Probability that the intervals hold.")
@click.option(
    "--mask", "mask_names", multiple=True, metavar="NAME|FILE", help="Judge against a mask. Repeatable."
)
@click.option("--mask-range", type=_RANGE, metavar="S,S", help="Judge the masks only between these taus.")
@click.option(
    "--list-masks",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_masks,
    help="List the built-in masks and exit.",
)
@click.option("--spectrum", "with_spectrum", is_flag=True, help="Give the spectrum's spurs and rms jitter.")
@click.option(
    "--band", type=_RANGE, metavar="HZ,HZ", show_default="the whole spectrum", help="Band for the rms jitter."
)
@click.option(
    "--carrier", "carrier_hz", type=float, metavar="HZ", help="Give phase noise in dBc for this carrier."
)
@click.option(
    "--frequency",
    "frequency_tau_s",
    type=_SECONDS,
    metavar="S",
    help="Give frequency against time, averaged over S.",
)
@click.option("--histogram", "bins", type=int, metavar="N", help="Give a histogram of time error in N bins.")
@click.option(
    "--hat",
    is_flag=True,
    help="Three-cornered hat: separate three clocks, from captures of A-B, B-C and C-A.",
)
@click.option("--export", type=FILE, help="Write the time error as a plain column, for Stable32 or TimeLab.")
@click.option("--out", type=DIRECTORY, metavar="DIR", help="Write an HTML report into this folder.")
@json_option
def command(
    paths: tuple[Path, ...], out: Path | None, export: Path | None, as_json: bool, **options: Any
) -> int:
    """Give the stability of a capture, and judge it against masks.

    The layout is recognised by content: plain columns and CSV, pllbench, Stable32, TimeLab, Calnex, TICC,
    counters' own files, linuxptp, chrony and ntpd, compressed or not, up to 50 million lines and 2 GiB.
    Whatever is assumed is stated. Several captures are overlaid in the report.
    """
    from hil import timing
    from hil.report import analysis_summary as summary

    if export and len(paths) > 1:
        raise click.UsageError("--export takes one capture at a time.")
    if options["mask_range"] and not options["mask_names"]:
        raise click.UsageError("--mask-range narrows a mask; name one with --mask.")
    if options["hat"] and len(paths) != 3:
        raise click.UsageError("--hat takes three captures: A against B, B against C, and C against A.")
    masks = [timing.load_mask(name) for name in dict.fromkeys(options["mask_names"])]
    if len({mask.name for mask in masks}) < len(masks):
        raise click.UsageError("Two of the masks have the same name. Rename one, or leave it out.")
    names = options["stats"].lower().replace(",", " ").split()
    views = {key: options[key] for key in ("carrier_hz", "frequency_tau_s", "bins")} | {
        "band_hz": options["band"]
    }
    analyses = [
        timing.analyze(
            record,
            statistics=timing.STATISTICS if "all" in names else names,
            taus=options["taus"],
            confidence=options["confidence"],
            masks=masks,
            mask_range_s=options["mask_range"],
        )
        for record in _records(paths, options)
    ]
    extras = [
        summary.Extras.of(each.record, with_spectrum=options["with_spectrum"], **views) for each in analyses
    ]
    hats = _hats(analyses, options["taus"]) if options["hat"] else []
    results = list(map(summary.as_data, analyses, extras))
    parts = [] if as_json else [summary.as_text(*pair, table) for pair in zip(analyses, extras, strict=True)]
    result = {**results[0], **({"captures": results} if len(results) > 1 else {})}
    if hats:
        result["hat"] = {hat.name: summary.hat_data(hat) for hat in hats}
        parts += [summary.hat_sentence(analyses), *(table(*summary.hat_table(hat)) for hat in hats)]
    if masks:
        result["verdict"] = timing.Verdict.of_all(each.verdict for each in analyses if each.verdict)
    remarks = [f"{each.record.name}: {remark}" for each in analyses for remark in each.notes]
    remarks += [remark for hat in hats for remark in hat.notes]
    if export:
        timing.export_columns(analyses[0].record, export)
        result["export"] = export
        if analyses[0].record.missing:
            remarks.append(f"{export}: gaps are written as 0. Stable32 skips those, but TimeLab does not.")
    if out:
        from hil.report.analysis import write_analysis_report

        result["report"] = write_analysis_report(analyses, out / "report.html", hats=hats, **views)
        parts.append(f"Report: {result['report']}")
    for remark in remarks:
        note(remark)
    emit(result, "\n\n".join(parts), as_json=as_json)
    return FAILED if masks and result["verdict"] is not timing.Verdict.PASS else DONE


def _hats(analyses: "list[Analysis]", taus: Any) -> "list[Hat]":
    """A three-cornered hat for each statistic that is a variance. MTIE alone is refused."""
    from hil import timing

    ab, bc, ca = (analysis.record for analysis in analyses)
    names = [name for name, result in analyses[0].statistics.items() if name != "mtie" and len(result.value)]
    return [timing.three_cornered_hat(ab, bc, ca, name=name, taus=taus) for name in names or ["mtie"]]


def _records(paths: tuple[Path, ...], options: dict[str, Any]) -> "Iterator[Record]":
    """Read and condition each capture. Every keyword of `read_capture` is an option of the command."""
    from dataclasses import replace

    from hil import timing

    reading = {key: options[key] for key in timing.read_capture.__kwdefaults__ or ()}
    other = options["minus"] and timing.read_capture(options["minus"], **reading)
    for path in paths:
        is_namesake = [each.name for each in paths].count(path.name) > 1
        record = replace(timing.read_capture(path, **reading), name=str(path) if is_namesake else path.name)
        yield _conditioned(timing.difference(record, other) if other else record, options)


def _conditioned(record: "Record", options: dict[str, Any]) -> "Record":
    from hil import timing

    if options["from_s"] is not None or options["to_s"] is not None:
        record = timing.between(record, options["from_s"], options["to_s"])
    if options["remove_outliers"]:
        record = timing.remove_outliers(record)
    if options["remove_steps"]:
        record = timing.remove_steps(record)
    if options["detrend"]:
        record = timing.detrend(record, options["detrend"])
    if options["filter_hz"] is not None:
        record = timing.low_pass(record, options["filter_hz"])
    if options["average"] is not None:
        record = timing.moving_average(record, options["average"])
    return record
