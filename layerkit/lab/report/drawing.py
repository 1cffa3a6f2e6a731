"""Charts as inline SVG, and pages from templates. Both escape every text that they are given."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from layerkit import __version__
from layerkit.kernel import LayerkitError
from layerkit.kernel.errors import missing_extra

from .. import display

try:
    import jinja2
    import matplotlib
    from markupsafe import Markup
    from matplotlib.figure import Figure
except ImportError as error:
    raise missing_extra("a report", error.name or "matplotlib", "report") from None

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.axisbelow": True,
    "font.size": 9,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "layerkit",
    "text.parse_math": False,
    "text.usetex": False,
}


@contextlib.contextmanager
def canvas(width: float, height: float, *, is_timeline: bool = False) -> Iterator[Figure]:
    """The margins of a timeline are left to `align_time`."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout=None if is_timeline else "constrained")


def align_time(figure: Figure, headroom: float) -> None:
    """Gives a chart over time fixed side margins, so that all such charts line up on the page.
    `headroom` is in inches."""
    height = figure.get_figheight()
    figure.subplots_adjust(0.1, 0.45 / height, 0.985, 1 - headroom / height, hspace=0.15)


def svg(figure: Figure) -> Markup:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = out.getvalue()
    return Markup(text[text.index("<svg") :])


def write_page(path: Path, template: str, **values: Any) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = templates.get_template(template)
    text = page.render(version=__version__, figure=display.figure, **values)
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise LayerkitError(f"{path}: cannot write the report: {error.strerror}") from None
