"""One self-contained HTML page, built from headings, text, tables and figures."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape
from importlib import metadata, resources
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hil.report.style import STYLE, STYLE_LOCK, fit_to_phone

REPORT_FORMAT_VERSION = 1
NOT_RECORDED = "not recorded"
SIMULATED = "simulated: no real instrument or board took part"
_PHONE_CHARACTERS = 50  # that fit across a table on a screen 390 px wide
_CHECK_COLUMNS = ("Check", "Measured", "Predicted", "Allowed", "Verdict")


def date_text(date: datetime) -> str:
    return f"{date.astimezone(UTC):%Y-%m-%d at %H:%M} UTC"


def made_now() -> str:
    """The present date and this version of pllbench, for the record of what a report itself works out."""
    return f"{date_text(datetime.now(UTC))} by pllbench {metadata.version('pllbench')}"


def _whole_numbers(text: str) -> str:
    """Escape a cell, and keep a browser from taking the minus sign in 2.1e-11 for a hyphen to break at."""
    return re.sub(r"[\d.]{1,20}e-\d{1,3}", r'<span class="number">\g<0></span>', escape(str(text)))


def _svg(figure: Figure) -> bytes:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return svg.getvalue()


class Page:
    """A report under construction. All text is escaped, so users' text stays text."""

    def __init__(self, title: str, *, simulated: bool = False) -> None:
        self._title = title
        self.simulated = simulated
        self._blocks: list[dict[str, Any]] = []

    def verdict(self, verdict: str, reason: str) -> None:
        """Add a banner for `pass`, `pass with warnings`, `fail`, `inconclusive` or `no verdict`."""
        self._blocks.append({"kind": "verdict", "verdict": verdict, "text": reason})

    def facts(self, rows: Iterable[Sequence[str]]) -> None:
        """Add pairs of a name and a value."""
        self._blocks.append({"kind": "facts", "rows": list(rows)})

    def sensitivity(self, caught: Sequence[str], missed: Sequence[str]) -> None:
        """Add the section on which defects would have shown, and which would not."""
        self.heading("What it would have caught")
        if caught:
            self.bullets(caught)
        if missed:
            self.paragraph("It would have missed:")
            self.bullets(missed)
        if not (caught or missed):
            self.paragraph("This result does not say.")

    def checks(self, rows: Iterable[Sequence[str]]) -> None:
        """Add the section of checks. A row is name, measured, predicted, allowed, verdict and any detail."""
        self.heading("Checks")
        self._blocks.append({"kind": "checks", "header": _CHECK_COLUMNS, "rows": list(rows)})

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str) -> None:
        self._blocks.append({"kind": "paragraph", "text": text})

    def bullets(self, items: Iterable[str]) -> None:
        self._blocks.append({"kind": "bullets", "rows": list(items)})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Add a table. On a phone, one that is too wide even with its cells wrapped is listed row by row."""
        rows = list(rows)
        # A column is as narrow as its longest word, and a gap of two characters follows it.
        columns = zip(header, *rows, strict=False)
        least = sum(2 + max(map(len, " ".join(map(str, cells)).split()), default=0) for cells in columns)
        stacked = least > _PHONE_CHARACTERS
        self._blocks.append({"kind": "table", "header": header, "rows": rows, "stacked": stacked})

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a figure, drawn once for a wide screen and once for a phone. It keeps the latter shape."""
        with STYLE_LOCK, matplotlib.rc_context(STYLE):
            wide = base64.b64encode(_svg(figure)).decode()
            fit_to_phone(figure)
            narrow = quote(b" ".join(_svg(figure).split()), safe="/:=;()")
        self._blocks.append({"kind": "figure", "svg": wide, "phone_svg": narrow, "text": caption})

    def write(self, path: Path) -> Path:
        """Write the page, making its folder if need be, and return the path."""
        source = resources.files("hil.report").joinpath("page.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters["whole_numbers"] = _whole_numbers
        html = environment.from_string(source).render(
            title=self._title,
            simulated=self.simulated,
            blocks=self._blocks,
            format_version=REPORT_FORMAT_VERSION,
            version=metadata.version("pllbench"),
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(html, encoding="utf-8")
        return path
