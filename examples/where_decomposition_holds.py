"""The error of decomposed estimators as products are added, and as machines are coupled."""

import argparse
from pathlib import Path

import gymnasium as gym
import pandas as pd
from matplotlib.figure import Figure

import factored_envs  # noqa: F401 (registers the ids)
import ope

N_EPISODES = 2000
# The environment, the argument that varies, its values, and the estimators.
SWEEPS = [
    ("FactoredInventory-v0", "n_products", [2, 4, 8, 16, 32], ["PDWIS", "DecPDWIS"]),
    (
        "FactoredSysAdmin-v0",
        "coupling",
        [0, 0.1, 0.2, 0.4, 0.6, 0.8],
        ["PDWIS", "DecPDWIS", "GraphPDWIS"],
    ),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few repeats")
    parser.add_argument("--out", type=Path, default=Path("results/decomposition"), metavar="FOLDER")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    size = {"repeats": 3, "trials": 2} if options.quick else {"repeats": 40, "trials": 5}

    for env_id, argument, values, estimators in SWEEPS:
        tables = []
        for value in values:
            env = gym.make_vec(env_id, N_EPISODES, **{argument: value})
            behavior, target = map(ope.FactoredPolicy, (env.behavior_policy, env.target_policy))
            table = ope.study(env, behavior, target, N_EPISODES, estimators=estimators, **size)
            tables.append(table.assign(**{argument: value}))
        table = pd.concat(tables, ignore_index=True)
        table.to_csv(options.out / f"{argument}.csv", index=False)
        draw(table, argument, env_id).savefig(options.out / f"{argument}.png", dpi=90)

        errors = table.pivot(index=[argument, "truth"], columns="estimator", values="mse") ** 0.5
        print(f"{env_id}: root mean squared error\n{errors.round(2)}\n")


def draw(table: pd.DataFrame, argument: str, env_id: str) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    figure.suptitle(f"{env_id}, {N_EPISODES:,} episodes")
    for metric, ax in zip(("mse", "bias"), figure.subplots(1, 2), strict=True):
        ope.plot_study(table, metric, x=argument, ax=ax)
        places = table[argument].unique()
        ax.set_xticks(places, [f"{place:g}" for place in places])
        ax.minorticks_off()
    figure.axes[0].get_legend().remove()
    return figure


if __name__ == "__main__":
    main()
