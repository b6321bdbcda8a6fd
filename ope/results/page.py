"""A result or a comparison as one self-contained HTML page."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, cast

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from ope.diagnostics.thresholds import ESS_CAUTION
from ope.errors import printable
from ope.logs.formats.saving import replacing, writable
from ope.results import plots, words
from ope.results.canvas import NARROW, WIDE, inline_svg
from ope.results.colors import color_of
from ope.results.decision import headline, outlook
from ope.results.risk_plot import plot_risk

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result

# A larger file is named without its checksum, which would take longer than the estimate did.
MAX_HASHED_BYTES = 2**30
_LIBRARIES = ("factored-ope", "numpy", "scipy", "scikit-learn")


def save_page(
    answer: Result | Comparison,
    path: str | os.PathLike[str],
    *,
    command: str | None = None,
    files: Sequence[Path] = (),
) -> None:
    """Write the page.

    `command` and `files` are the command line and its inputs, if the answer came from one.
    """
    target = writable(path)
    if hasattr(answer, "ranking"):  # a Comparison, whose module imports this one
        template = "comparison.html.jinja"
        comparison = cast("Comparison", answer)
        result = comparison.results[comparison.ranking[0]]
    else:
        template = "result.html.jinja"
        comparison = None
        result = answer
    context = {
        "result": result,
        "ranked": comparison,
        "command": command,
        "files": {str(file): _fingerprint(file) for file in files},
        "versions": _versions(),
    }
    page = _jinja_environment().get_template(template).render(context)
    with replacing(target) as file:
        file.write(page.encode())


def _jinja_environment() -> jinja2.Environment:
    """The templates, with the functions and filters that they call."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ope.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        # Not isinstance: Markup is a subclass of str, and its line breaks must stay.
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    figure_numbers = count()

    def at_both_widths(draw: Callable[[float], Figure]) -> list[Markup]:
        svgs = []
        for width in (WIDE, NARROW):
            svg = inline_svg(partial(draw, width), key=str(next(figure_numbers)))
            svgs.append(Markup(svg))  # Matplotlib has escaped the text in it
        return svgs

    helpers = {
        "plot": lambda result, kind: at_both_widths(partial(plots.plot, result, kind)),
        "plot_ranking": lambda ranked: at_both_widths(partial(plots.plot_ranking, ranked)),
        "plot_risk": lambda risk: at_both_widths(partial(plot_risk, risk)),
        "headline": headline,
        "outlook": outlook,
        "words": words,
        "color_of": color_of,
        "isfinite": math.isfinite,
        "few_episodes": ESS_CAUTION,
    }
    environment.globals.update(helpers)
    environment.filters["thousands"] = "{:,.0f}".format
    environment.filters["python"] = repr
    return environment


def _fingerprint(path: Path) -> str:
    """The size and checksum by which a reader can tell that they have the same file."""
    if not path.is_file():
        return "a folder"
    size = path.stat().st_size
    if size > MAX_HASHED_BYTES:
        return f"{size:,} bytes"
    with path.open("rb") as file:
        return f"{size:,} bytes, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _versions() -> list[str]:
    found = []
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # a checkout that is run in place
            found.append(f"{name} {version(name)}")
    return found
