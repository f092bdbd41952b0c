"""What every experiment gives back."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar
from xml.etree import ElementTree

from hil.bench.provenance import Provenance
from hil.common.reprs import short_repr
from hil.common.units import listed, with_unit
from hil.fixed import Design
from hil.timing import MaskResult, Sourcing, Verdict

JUNIT_FORMAT_VERSION = 1
NOT_LISTED = {"listed": False}
"""The metadata of a field that is too long for JSON."""
OPTIONS = {
    "range_hz": "--range", "points_per_decade": "--per-decade", "amplitude_s": "--amplitude",
    "tolerance_db": "--tolerance", "eye_s": "--eye", "phase_step_s": "--phase-step",
    "frequency_step_ppm": "--frequency-step", "seconds": "--seconds", "rate_hz": "--rate",
}  # fmt: skip
"""The command line's option for each setting of the built-in experiments, for the wording of advice."""
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Check:
    """One thing that was judged.

    Attributes
    ----------
    name
        A few words that tell it from the other checks. It is also the name of its JUnit test case.
    verdict
        Pass, fail or inconclusive.
    detail
        A sentence with what was measured and what was allowed.
    measured, predicted, allowed
        The same as short texts with units, for a table. Each is empty where the check has no such figure.
    """

    name: str
    verdict: Verdict
    detail: str
    measured: str = ""
    predicted: str = ""
    allowed: str = ""


@dataclass(frozen=True)
class Defect:
    """The least defect of one kind that a run would not have passed, given its tolerances and its noise.

    Attributes
    ----------
    kind
        What is wrong with the device, such as "bandwidth". The manual lists each experiment's kinds.
    size
        How wrong, in the unit of that kind. It is infinite if the run could not have shown it at any size.
    sentence
        The same in words, such as "A bandwidth 0.5 % off."
    """

    kind: str
    size: float
    sentence: str


@short_repr
@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of an experiment. It passes only if every check and every mask does.

    Each experiment has a subclass, which sets `experiment` and adds its own figures. Those need defaults,
    which they keep when the DUT could not be measured at all.

    Attributes
    ----------
    experiment
        The experiment's name, as reports and run.json give it.
    design
        What the DUT was judged against.
    checks
        Each comparison with the design.
    masks
        The comparison with each mask that was asked for.
    causes
        The likely reasons why it did not pass.
    notes
        What else the reader should know, such as that a sweep was cut short.
    claim
        A sentence that says what a pass shows.
    simulated
        Whether the readings came from an emulator.
    external
        Whether the DUT was an external PLL, and so was judged against the continuous loop.
    sensitivity
        For each kind of defect, the least that the run would have caught. It is the basis of `would_catch`
        and `would_miss`.
    advice
        After an inconclusive run, the settings with which another should decide. Give them to
        `dataclasses.replace` with the experiment. `reason` words them as options of the command line.
    provenance
        What was measured, with which instruments, and when.
    """

    experiment: ClassVar[str]
    design: Design
    checks: tuple[Check, ...]
    masks: tuple[MaskResult, ...] = ()
    causes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    claim: str = ""
    simulated: bool = False
    external: bool = False
    sensitivity: tuple[Defect, ...] = ()
    advice: Mapping[str, Any] = field(default_factory=dict)
    provenance: Provenance = Provenance()  # noqa: RUF009 (it is frozen)

    def __init_subclass__(cls) -> None:
        short_repr(cls)  # or `dataclass` would give each subclass a repr that lists every reading

    @property
    def all_checks(self) -> list[Check]:
        """The checks, and one for each mask."""
        return [*self.checks, *(Check(f"mask {m.mask.name}", m.verdict, m.summary) for m in self.masks)]

    @property
    def would_catch(self) -> tuple[str, ...]:
        """A sentence for each kind of defect that the run could show, with the least size that it would."""
        return tuple(defect.sentence for defect in self.sensitivity if math.isfinite(defect.size))

    @property
    def would_miss(self) -> tuple[str, ...]:
        """A sentence for each kind of defect of which the run shows nothing."""
        return tuple(defect.sentence for defect in self.sensitivity if not math.isfinite(defect.size))

    @property
    def verdict(self) -> Verdict:
        """Fail if any check fails, pass if all do, and inconclusive otherwise."""
        return Verdict.of_all(check.verdict for check in self.all_checks)

    @property
    def reason(self) -> str:
        """The verdict's grounds, in a few sentences."""
        checks = self.all_checks
        if self.verdict is Verdict.PASS:
            names = [_mask_name(mask) for mask in self.masks]
            met = f"It meets {listed(names)}." if names else ""
            return f"{self.claim} {met}".strip()
        deciding = [check for check in checks if check.verdict is self.verdict]
        what = "failed" if self.verdict is Verdict.FAIL else "could not be decided"
        first = listed((check.name for check in deciding), most=3)
        count = f"{len(deciding)} of {len(checks)} checks {what}: {first}." if len(checks) > 1 else ""
        causes = self.causes or [check.detail for check in deciding[:1]]
        advice = [f"Run it again {as_options(self.advice)}."] if self.advice else []
        return " ".join([count, *causes, *advice]).strip()

    def as_data(self) -> dict[str, Any]:
        """Give the result as the `--json` option prints it.

        Returns
        -------
        dict
            The verdict, its reason, the checks and the experiment's own figures, without the long traces.
        """
        data = {
            "experiment": self.experiment,
            "design": self.design.name,
            "verdict": self.verdict,
            "simulated": self.simulated,
            "provenance": _as_data(self.provenance),
            "reason": self.reason,
            "causes": self.causes,
            "notes": self.notes,
            "would_catch": self.would_catch,
            "would_miss": self.would_miss,
            "sensitivity": _as_data(self.sensitivity),
            "advice": dict(self.advice),
            "masks": {m.mask.name: {"verdict": m.verdict, "summary": m.summary} for m in self.masks},
            "checks": _as_data(self.checks),
        }
        common = {each.name for each in fields(Result)}
        return data | {name: _as_data(getattr(self, name)) for name in _listed(self) if name not in common}

    def write_junit(self, path: Path) -> Path:
        """Write a JUnit test case for each check. An inconclusive one is an error, and so stops a pipeline.

        Parameters
        ----------
        path
            The XML file. Its folder is made if need be, and an existing file is replaced.

        Returns
        -------
        Path
            The same path.
        """
        checks = self.all_checks
        tags = {Verdict.FAIL: "failure", Verdict.INCONCLUSIVE: "error"}

        def add(parent: ElementTree.Element, tag: str, **values: object) -> ElementTree.Element:
            texts = {key: _NOT_XML.sub("?", str(value)) for key, value in values.items()}
            return ElementTree.SubElement(parent, tag, texts)

        root = ElementTree.Element("testsuites")
        counts = {f"{tag}s": sum(c.verdict is verdict for c in checks) for verdict, tag in tags.items()}
        name = f"{self.experiment} of {self.design.name}{' (simulated)' if self.simulated else ''}"
        suite = add(root, "testsuite", name=name, tests=len(checks), **counts)
        properties = add(suite, "properties")
        add(properties, "property", name="format_version", value=JUNIT_FORMAT_VERSION)
        add(properties, "property", name="simulated", value=str(self.simulated).lower())
        for check in checks:
            case = add(suite, "testcase", classname=f"pllbench.{self.experiment}", name=check.name)
            if check.verdict in tags:
                outcome = add(case, tags[check.verdict], type=check.verdict.value, message=check.detail)
                outcome.text = _NOT_XML.sub("?", " ".join(self.causes))
        ElementTree.indent(root)
        path = Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
        return path


def as_options(settings: Mapping[str, Any]) -> str:
    """Settings in words for the command line, such as "with --range 1,100 and without --amplitude"."""
    given, dropped = [], []
    for name, value in settings.items():
        if value is None:
            dropped.append(OPTIONS.get(name, name))
        else:
            numbers = value if isinstance(value, tuple) else (value,)
            given += [OPTIONS.get(name, name), ",".join(f"{number:g}" for number in numbers)]
    parts = (("with", " ".join(given)), ("without", " or ".join(dropped)))
    return " and ".join(f"{word} {options}" for word, options in parts if options)


def _mask_name(result: MaskResult) -> str:
    unsure = any(judged.limit.sourcing is Sourcing.UNCONFIRMED for judged in result.limits)
    return result.mask.name + " (partly unconfirmed)" * unsure


def _listed(instance: Any) -> list[str]:
    return [each.name for each in fields(instance) if each.metadata.get("listed", True)]


def _as_data(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_data(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return {name: _as_data(getattr(value, name)) for name in _listed(value)}
    return value


def within(error: float, uncertainty: float, tolerance: float, *, fail_factor: float = 1.0) -> Verdict:
    """Judge an error against a tolerance, allowing for the uncertainty of its measurement.

    Parameters
    ----------
    error
        What was measured less what was predicted, of either sign.
    uncertainty, tolerance
        In the same unit as the error.
    fail_factor
        By how many uncertainties the error must exceed the tolerance to fail. Raise it where there are many
        checks, since some of them will lie outside their uncertainty by chance.

    Returns
    -------
    Verdict
        Pass if error and uncertainty together lie inside the tolerance, fail if the error is clearly outside,
        and inconclusive in between or for NaN.
    """
    if abs(error) + uncertainty <= tolerance:
        return Verdict.PASS
    return Verdict.FAIL if abs(error) - fail_factor * uncertainty > tolerance else Verdict.INCONCLUSIVE


def holds(name: str, condition: object, detail: str, **figures: str) -> Check:
    """A check that passes or fails outright. The `figures` are its `measured`, `predicted` and `allowed`."""
    return Check(name, Verdict.PASS if condition else Verdict.FAIL, detail, **figures)


def times_text(*values_s: float, digits: int | None = None) -> list[str]:
    """Times for a check's detail, each with its unit, and rounded to so many significant digits if asked."""
    return [with_unit(float(f"{value_s:.{digits}g}") if digits else value_s, "s") for value_s in values_s]
