"""The plot of a return distribution."""

from typing import cast

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ope.results.canvas import MUTED, STYLE, WIDE, new_axes, value_ticks
from ope.results.colors import color_of
from ope.results.risk import Risk

_LINE_STYLES = {"ok": "solid", "caution": "dashed", "unreliable": "dotted"}


def plot_risk(risk: Risk, width: float = WIDE) -> Figure:
    """The target's distribution function beside the log's. A broken line is one in doubt."""
    curves = risk._curves
    with mpl.rc_context(STYLE):
        axes = new_axes(width, 3.0)
        axes.plot(curves.returns, curves.logged, color=MUTED, linewidth=1.4, label="as logged")
        if curves.target is not None:
            axes.plot(
                curves.returns,
                curves.target,
                color=color_of(risk.method),
                linewidth=2.2,
                linestyle=_LINE_STYLES[curves.verdict],
                label="this policy" + ("" if curves.verdict == "ok" else f" ({curves.verdict})"),
            )
        axes.set(xlabel="return of an episode", ylabel="chance of a lower one", ylim=(-0.02, 1.02))
        axes.xaxis.set_major_locator(value_ticks(width))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
        return cast(Figure, axes.figure)
