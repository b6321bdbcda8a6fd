"""What all of the report's plots share: their look, and their form as inline SVG."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ope.errors import printable

INK, MUTED, GRID, BAND = "#1b2430", "#5a6675", "#e2e6eb", "#eef3fa"
# Widths in inches. A page holds each plot at both, as one that merely shrinks cannot be read.
WIDE, NARROW = 7.4, 3.4

# Matplotlib overflows when it lays out an axis that reaches beyond this.
LARGEST_DRAWABLE = 1e300

STYLE: dict[Any, Any] = {
    # Names come from users' files, and are neither mathematics nor LaTeX.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": MUTED,
    "axes.axisbelow": True,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "xtick.color": MUTED,
    "ytick.color": INK,
    "ytick.major.size": 0,
    "grid.color": GRID,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


class _Figure(Figure):
    """A notebook shows it without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_axes(width: float, height: float) -> Axes:
    """The only axes of a new figure, whose size is in inches."""
    return _Figure((width, height), layout="constrained").add_subplot()


def value_ticks(width: float) -> MaxNLocator:
    """Round numbers along an axis, and as many as a plot of this width has room for."""
    return MaxNLocator(4 if width <= NARROW else 8, steps=[1, 2, 5, 10])


def shortened(name: str, limit: int) -> str:
    """At most `limit` characters. The middle gives way, as long names tend to differ at the end."""
    name = printable(name)
    if len(name) <= limit:
        return name
    half = (limit - 1) // 2
    return f"{name[:half]}…{name[-half:]}"


def inline_svg(draw: Callable[[], Figure], key: str) -> str:
    """A figure as an element whose text stays text. `key` keeps its ids apart from others'."""
    settings = STYLE.copy()
    settings.update({"svg.fonttype": "none", "svg.hashsalt": key})
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    file = io.StringIO()
    with mpl.style.context("default"), mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser has the fonts
        draw().savefig(file, format="svg", metadata=no_metadata, transparent=True)
    document = file.getvalue()
    element = document[document.index("<svg") :]
    # Groups have the same ids in every figure, and nothing refers to them.
    return re.sub(r'<g id="[^"]*"', "<g", element)
