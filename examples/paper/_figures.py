"""One figure for each sweep of the paper, and one for grouping."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from _experiments import GAMMAS
from matplotlib.figure import Figure

import ope

METRICS = ("abs_bias", "variance", "mse", "ess")
# With one step, IS is PDIS and the pooled form is PDWIS.
ONE_STEP = ["PDIS", "DecPDIS", "PDWIS", "DecPDWIS", "on-policy"]


def draw_all(results: pd.DataFrame, folder: Path) -> None:
    for name, title, x, rows in sweeps(results[~results["grouped"]]):
        if len(rows):
            figure = Figure((10, 7), layout="constrained")
            for metric, ax in zip(METRICS, figure.subplots(2, 2).flat, strict=True):
                ope.plot_study(rows, metric, x=x, ax=ax)
            save(figure, title, folder / f"{name}.png")

    rows = results.query("mdp == 'MDP-1' and divergence == 1.44 and episodes == 1000")
    rows = rows[rows["estimator"].isin(ONE_STEP[:-1])]
    figure = Figure((10, 3.8), layout="constrained")
    for grouped, ax in zip((False, True), figure.subplots(1, 2, sharey=True), strict=True):
        ope.plot_study(rows[rows["grouped"] == grouped], "bias", x="beta", ax=ax)
        ax.set_title("both factors in one group" if grouped else "each factor alone")
    save(figure, "MDP-1, divergence 1.44, 1,000 episodes", folder / "mdp1-grouping.png")


def sweeps(results: pd.DataFrame) -> Iterator[tuple[str, str, str, pd.DataFrame]]:
    """Each figure's file name, title, horizontal axis and rows."""
    bandit = results[(results["mdp"] == "MDP-1") & results["estimator"].isin(ONE_STEP)]
    for divergence in (1.44, 2.56, 3.61):
        rows = bandit.query(f"divergence == {divergence} and beta == 0")
        yield f"mdp1-episodes-{divergence}", f"MDP-1, divergence {divergence}", "episodes", rows
    for n in (1000, 100_000):
        rows = bandit.query(f"episodes == {n} and divergence == 1.44")
        yield f"mdp1-beta-{n}", f"MDP-1, divergence 1.44, {n:,} episodes", "beta", rows
        rows = bandit.query(f"episodes == {n} and beta == 0")
        yield f"mdp1-divergence-{n}", f"MDP-1, {n:,} episodes", "divergence", rows

    chain = results[results["mdp"] == "MDP-2"]
    for gamma in GAMMAS:
        title = f"MDP-2, divergence 1.44 a step, γ {gamma}, 1,000 episodes"
        rows = chain.query(f"gamma == {gamma} and divergence == 1.44")
        yield f"mdp2-horizon-{gamma}", title, "horizon", rows
    rows = chain.query("horizon == 10 and gamma == 0.7")
    yield "mdp2-divergence", "MDP-2, horizon 10, γ 0.7, 1,000 episodes", "divergence", rows


def save(figure: Figure, title: str, path: Path) -> None:
    """Write the figure, with one legend for all its panels."""
    handles, labels = figure.axes[-1].get_legend_handles_labels()
    for ax in figure.axes:
        ax.get_legend().remove()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)
