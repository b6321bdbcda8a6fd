"""Compare results with the numbers behind the paper's plots, allowing for both sides' sampling."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from _experiments import POOLED, Size
from scipy import stats

KEYS = ["mdp", "divergence", "episodes", "horizon", "gamma", "beta", "estimator"]
THEIRS = Size()
# The chance that a faithful run disagrees anywhere, shared among all comparisons.
FALSE_ALARM = 0.01


def compare(results: pd.DataFrame, size: Size, path: Path) -> pd.DataFrame:
    """A row for each published row that was run, with differences in standard errors."""
    published = pd.read_csv(path)
    limit = stats.norm.isf(FALSE_ALARM / 2 / published[["variance", "abs_bias"]].count().sum())
    # The authors' variances and spreads divide by n, and a study's by n - 1.
    published[["variance", "variance_sd"]] *= THEIRS.repeats / (THEIRS.repeats - 1)
    published[["variance_sd", "abs_bias_sd"]] *= np.sqrt(THEIRS.trials / (THEIRS.trials - 1))
    ours = results[~results["grouped"]]
    baseline = ours[ours["estimator"] == "on-policy"].rename(columns={"variance": "baseline"})
    rows = published.merge(ours, on=KEYS, suffixes=("_paper", "")).merge(
        baseline[[*KEYS[:-1], "baseline"]], on=KEYS[:-1]
    )
    rows["ratio"] = rows["variance"] / rows["variance_paper"]
    rows["variance_z"] = np.log(rows["ratio"]) / np.hypot(
        _relative_error(rows["variance"], rows["variance_sd"], size),
        _relative_error(rows["variance_paper"], rows["variance_sd_paper"], THEIRS),
    )
    rows["bias_z"] = _bias_z(rows, size)
    rows["variance_agrees"] = rows["variance_z"].abs() <= limit
    # The paper takes the baseline's bias to be 0, and lists none.
    rows["bias_agrees"] = (rows["bias_z"].abs() <= limit) | (rows["estimator"] == "on-policy")
    rows["agrees"] = rows["variance_agrees"] & rows["bias_agrees"]
    rows["heavy_tails"] = rows.eval("mdp == 'MDP-2' and (divergence > 1.44 or horizon > 10)")
    measures = ["abs_bias", "abs_bias_paper", "variance", "variance_paper"]
    return rows[["sweep", *KEYS, *measures, *rows.loc[:, "ratio":]]].assign(limit=limit)


def _relative_error(variance: pd.Series, spread: pd.Series, size: Size) -> pd.Series:
    """Of a mean of sample variances: as for normal estimates, unless the trials differ by more."""
    return np.maximum(np.sqrt(2 / (size.repeats - 1)), spread / variance) / np.sqrt(size.trials)


def _bias_z(rows: pd.DataFrame, size: Size) -> pd.Series:
    # The authors average |mean estimate - mean on-policy return| over trials. Its expectation,
    # given our bias, is that of a folded normal.
    noise = np.sqrt((rows["variance_paper"] + rows["baseline"]) / THEIRS.repeats)
    bias = rows["bias"].abs()
    expected = bias + 2 * (
        noise * stats.norm.pdf(bias / noise) - bias * stats.norm.sf(bias / noise)
    )
    their_error = np.maximum(noise, rows["abs_bias_sd_paper"]) / np.sqrt(THEIRS.trials)
    our_error = np.sqrt(rows["variance"] / (size.repeats * size.trials))
    return (expected - rows["abs_bias_paper"]) / np.hypot(their_error, our_error)


def trends(rows: pd.DataFrame) -> pd.Series:
    """Wherever a published variance doubles or halves along its sweep, whether ours follows."""
    curves = rows[rows["mdp"] == "MDP-2"].sort_values(["divergence", "horizon"])
    logs = np.log(curves[["variance", "variance_paper"]])
    steps = logs.groupby([curves[key] for key in ("sweep", "gamma", "estimator")]).diff()
    clear = steps[(steps["variance_paper"].abs() > np.log(2)) & curves["heavy_tails"]]
    return clear["variance"] * clear["variance_paper"] > 0


def summary(rows: pd.DataFrame) -> Iterator[str]:
    def share(agrees: pd.Series) -> str:
        return f"{agrees.sum()} of {len(agrees)} ({agrees.mean():.1%})"

    light, heavy = rows[~rows["heavy_tails"]], rows[rows["heavy_tails"]]
    yield f"Against the published figures, within {rows['limit'].iloc[0]:.2f} standard errors:"
    for title, part in (("Light tails", light), ("Heavy tails", heavy)):
        biased = part[part["estimator"] != "on-policy"]
        factor = np.maximum(part["ratio"], 1 / part["ratio"])
        yield (
            f"  {title}: variances {share(part['variance_agrees'])}, biases "
            f"{share(biased['bias_agrees'])}; variances differ by a median factor of "
            f"{factor.median():.2f}, and at most {factor.max():,.2f}"
        )
    overall = stats.gmean(light["ratio"])
    yield f"  Our variance over theirs under light tails, geometric mean: {overall:.3f}"
    from_beta = light.query("beta != 0 and estimator.str.startswith('Dec')")
    from_pooling = rows[(rows["horizon"] > 1) & rows["estimator"].str.endswith(POOLED)]
    yield f"  Biases from beta: {share(from_beta['bias_agrees'])}"
    yield f"  Biases from pooling, at any horizon: {share(from_pooling['bias_agrees'])}"
    yield f"  Trends under heavy tails: {share(trends(rows))}"
    yield f"  All rows, variance and bias: {share(rows['agrees'])}"
