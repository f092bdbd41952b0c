"""One self-contained HTML page, built from headings, text, tables and figures."""

import base64
import io
from collections.abc import Iterable, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hil.report.style import STYLE, STYLE_LOCK

REPORT_FORMAT_VERSION = 1


class Page:
    """A report under construction. All text is escaped, so users' text stays text."""

    def __init__(self, title: str, *, simulated: bool = False) -> None:
        self._title = title
        self.simulated = simulated
        self._blocks: list[dict[str, Any]] = []

    def verdict(self, verdict: str, reason: str) -> None:
        """Add a banner for `pass`, `fail` or `inconclusive`."""
        self._blocks.append({"kind": "verdict", "verdict": verdict, "text": reason})

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str) -> None:
        self._blocks.append({"kind": "paragraph", "text": text})

    def bullets(self, items: Iterable[str]) -> None:
        self._blocks.append({"kind": "bullets", "rows": list(items)})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self._blocks.append({"kind": "table", "header": header, "rows": list(rows)})

    def figure(self, figure: Figure, caption: str) -> None:
        svg = io.BytesIO()
        with STYLE_LOCK, matplotlib.rc_context(STYLE):
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        encoded = base64.b64encode(svg.getvalue()).decode()
        self._blocks.append({"kind": "figure", "svg": encoded, "text": caption})

    def write(self, path: Path) -> Path:
        """Write the page, making its folder if need be, and return the path."""
        source = resources.files("hil.report").joinpath("page.html").read_text(encoding="utf-8")
        html = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
            title=self._title,
            simulated=self.simulated,
            blocks=self._blocks,
            format_version=REPORT_FORMAT_VERSION,
            version=metadata.version("pllbench"),
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(html, encoding="utf-8")
        return path
