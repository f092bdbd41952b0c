"""What every experiment gives back."""

import re
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar
from xml.etree import ElementTree

from hil.common.units import listed
from hil.fixed import Design
from hil.timing import MaskResult, Sourcing, Verdict

JUNIT_FORMAT_VERSION = 1
NOT_LISTED = {"listed": False}
"""The metadata of a field that is too long for JSON."""
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Check:
    """One thing that was judged, with the figures in a sentence."""

    name: str
    verdict: Verdict
    detail: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """An experiment passes only if every check and every mask does."""

    experiment: ClassVar[str]
    design: Design
    checks: tuple[Check, ...]
    masks: tuple[MaskResult, ...] = ()
    causes: tuple[str, ...] = ()
    """The likely reasons why it did not pass."""
    notes: tuple[str, ...] = ()
    claim: str = ""
    """What a pass shows."""
    simulated: bool = False
    external: bool = False

    @property
    def all_checks(self) -> list[Check]:
        """The checks, and one for each mask."""
        return [*self.checks, *(Check(f"mask {m.mask.name}", m.verdict, m.summary) for m in self.masks)]

    @property
    def verdict(self) -> Verdict:
        return Verdict.of_all(check.verdict for check in self.all_checks)

    @property
    def reason(self) -> str:
        """The verdict's grounds, in a few sentences."""
        checks = self.all_checks
        if self.verdict is Verdict.PASS:
            names = [_mask_name(mask) for mask in self.masks]
            met = f"It meets {listed(names)}." if names else ""
            return f"{self.claim} {met}".strip()
        names = [check.name for check in checks if check.verdict is self.verdict]
        what = "failed" if self.verdict is Verdict.FAIL else "could not be decided"
        count = (
            f"{len(names)} of {len(checks)} checks {what}: {listed(names, most=3)}."
            if len(checks) > 1
            else ""
        )
        details = [check.detail for check in checks if check.verdict is self.verdict]
        return " ".join([count, *(self.causes or details[:1])]).strip()

    def as_data(self) -> dict[str, Any]:
        """The result as plain dictionaries and lists."""
        data = {
            "experiment": self.experiment,
            "design": self.design.name,
            "verdict": self.verdict,
            "simulated": self.simulated,
            "reason": self.reason,
            "causes": self.causes,
            "notes": self.notes,
            "masks": {m.mask.name: {"verdict": m.verdict, "summary": m.summary} for m in self.masks},
            "checks": _as_data(self.checks),
        }
        common = {field.name for field in fields(Result)}
        own = (f.name for f in fields(self) if f.name not in common and f.metadata.get("listed", True))
        return data | {name: _as_data(getattr(self, name)) for name in own}

    def write_junit(self, path: Path) -> Path:
        """Write one test case for each check. An inconclusive one is an error, and so stops a pipeline."""
        checks = self.all_checks
        tags = {Verdict.FAIL: "failure", Verdict.INCONCLUSIVE: "error"}

        def add(parent: ElementTree.Element, tag: str, **values: object) -> ElementTree.Element:
            return ElementTree.SubElement(
                parent, tag, {k: _NOT_XML.sub("?", str(v)) for k, v in values.items()}
            )

        root = ElementTree.Element("testsuites")
        counts = {
            f"{tag}s": sum(check.verdict is verdict for check in checks) for verdict, tag in tags.items()
        }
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


def _mask_name(result: MaskResult) -> str:
    unsure = any(judged.limit.sourcing is Sourcing.UNCONFIRMED for judged in result.limits)
    return result.mask.name + " (partly unconfirmed)" * unsure


def _as_data(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_data(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        hidden = {field.name for field in fields(value) if not field.metadata.get("listed", True)}
        return {key: item for key, item in asdict(value).items() if key not in hidden}
    return value


def within(error: float, uncertainty: float, tolerance: float, *, caution: float = 1.0) -> Verdict:
    """Pass or fail only where the whole uncertainty lies on one side of the tolerance. NaN is neither.

    A failure must be out by `caution` times the uncertainty.
    """
    if abs(error) + uncertainty <= tolerance:
        return Verdict.PASS
    return Verdict.FAIL if abs(error) - caution * uncertainty > tolerance else Verdict.INCONCLUSIVE


def holds(name: str, condition: object, detail: str) -> Check:
    return Check(name, Verdict.PASS if condition else Verdict.FAIL, detail)
