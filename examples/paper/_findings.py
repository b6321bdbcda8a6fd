"""Count where the paper's four findings hold."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from _experiments import FORMS, Size

SETTING = ["mdp", "divergence", "horizon", "beta", "gamma", "episodes"]


def findings(results: pd.DataFrame, size: Size) -> Iterator[str]:
    wide = results[~results["grouped"]].pivot(index=SETTING, columns="estimator")

    def dec_wins(rows: pd.DataFrame, metric: str) -> str:
        sign, values = -1 if metric == "ess" else 1, rows[metric]
        wins = {form: (sign * values[f"Dec{form}"] < sign * values[form]).sum() for form in FORMS}
        return ", ".join(f"{form} {count}" for form, count in wins.items()) + f" of {len(rows)}"

    def points(query: str) -> pd.DataFrame:
        return wide.loc[wide.index.to_frame().query(query).index]

    by_episodes = points("mdp == 'MDP-1' and beta == 0 and divergence <= 3.61")
    yield f"1. MDP-1 by episodes, Dec has the lower variance: {dec_wins(by_episodes, 'variance')}"
    yield f"   and the lower MSE: {dec_wins(by_episodes, 'mse')}"

    valid = points("beta == 0 and (mdp == 'MDP-1' or (divergence == 1.44 and horizon <= 10))")
    z = (valid["bias"] / np.sqrt(valid["variance"] / (size.repeats * size.trials))).abs()
    largest = z[["DecIS", "DecPDIS"]].max(axis=None)
    yield f"2. At {len(valid)} points, DecIS and DecPDIS are within {largest:.1f} SE of the truth"

    chain = points("mdp == 'MDP-2'")
    yield f"3. MDP-2, Dec has the lower variance: {dec_wins(chain, 'variance')}"
    yield f"   and the lower MSE: {dec_wins(chain, 'mse')}"
    yield f"4. MDP-1 and MDP-2, Dec has the higher ESS: {dec_wins(points('beta == 0'), 'ess')}"
    longer = points("mdp == 'MDP-2' and horizon > 1")["ess"]
    for name in (f"Dec{FORMS[-1]}", "DecPDWIS"):
        count = (longer[name] > longer["on-policy"]).sum()
        yield f"   {name} beats on-policy on MDP-2 beyond one step: {count} of {len(longer)}"
