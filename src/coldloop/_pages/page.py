"""A page is a verdict and sections of notes, tables and charts. Every text is escaped."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from coldloop._base.files import replacing
from coldloop._pages.charts import Chart

_ASSETS = Path(__file__).parent / "assets"
_TEMPLATES = Environment(loader=FileSystemLoader(_ASSETS), autoescape=True, undefined=StrictUndefined)
#: No escaped text can hold it.
_PLOTLY_MARK = "<plotly>"
Tone = Literal["good", "bad", "warn", "plain"]
#: A table cell with one of these texts is coloured.
_TONES = {
    **dict.fromkeys(("met", "holds", "passed"), "good"),
    **dict.fromkeys(("NOT MET", "DOES NOT HOLD", "failed"), "bad"),
    **dict.fromkeys(("not checked", "cannot be checked", "aborted", "not determined"), "warn"),
}


@dataclass(frozen=True)
class PageTable:
    """Rows of text under a head."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    """Shown in the order of its fields."""

    title: str
    tables: Sequence[PageTable] = ()
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    #: Preformatted text.
    listing: str = ""


@dataclass(frozen=True)
class Page:
    """The verdict comes first, and the lead sentence under it."""

    title: str
    verdict: str
    tone: Tone
    lead: str = ""
    sections: Sequence[Section] = field(default_factory=tuple)


def plotly_path() -> Path:
    """Plotly's JavaScript. Finding it does not import Plotly, which is slow."""
    spec = find_spec("plotly")
    assert spec is not None
    return Path(spec.origin or "").parent / "package_data" / "plotly.min.js"


def fill(template: str, **values: Any) -> str:
    """Render one of the templates in the assets folder."""
    return _TEMPLATES.get_template(template).render(tones=_TONES, **values)


def save(page: Page, path: Path) -> None:
    """Write the page as one HTML file. Plotly is copied in as bytes: as text it would take 40 MB on the way."""
    html = fill("page.html", page=page, plotly=_PLOTLY_MARK).encode(errors="replace")
    head, _, tail = html.partition(_PLOTLY_MARK.encode())
    with plotly_path().open("rb") as plotly, replacing(path) as partial, partial.open("wb") as file:
        file.write(head)
        shutil.copyfileobj(plotly, file)
        file.write(tail)
