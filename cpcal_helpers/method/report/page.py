"""A page of text, tables and figures that needs no other file."""

import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

DPI = 130  # sharp in print at the width of a page


class Plate(NamedTuple):
    """A figure of the report, which is drawn on demand. `name` is that of its file."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]


class PageSection(NamedTuple):
    title: str
    text: str
    table: pd.DataFrame | None = None
    figure: Figure | None = None


class Page(NamedTuple):
    """In a text, what stands between backticks is set as code."""

    title: str
    lead: list[str]
    warnings: list[str]
    parts: Iterable[PageSection]

    def write(self, path: Path) -> None:
        with any_letters():
            render("page.html.jinja", path, **self._asdict())


def render(template: str, path: Path, /, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"with_code": _with_code, "as_png": _as_png, "cell": _cell}
    path.write_text(environment.get_template(template).render(values), encoding="utf-8")


@contextmanager
def any_letters() -> Iterator[None]:
    """A name in a script that the font lacks shows as boxes; the page's text has it right."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _with_code(text: str) -> Markup:
    parts = enumerate(text.split("`"))
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in parts)


def _as_png(figure: Figure) -> str:
    figure.savefig(picture := BytesIO(), format="png", dpi=DPI)
    return b64encode(picture.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 100 else f"{value:.4g}"
    return str(value)
