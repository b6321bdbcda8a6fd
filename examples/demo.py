"""The main job: log random actions, train PPO, and learn its value from the log alone."""

import argparse
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO

import factored_envs  # noqa: F401 (registers the ids)
import ope

GAMMA = 0.9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer episodes and less training")
    parser.add_argument("--out", type=Path, default=Path("results/demo"), metavar="FOLDER")
    args = parser.parse_args()
    n_episodes, n_training_steps = (1_000, 2_048) if args.quick else (10_000, 10_000)
    args.out.mkdir(parents=True, exist_ok=True)

    env = gym.make("FactoredChain-v0", horizon=10)
    print(f"Logging {n_episodes:,} episodes of random actions...")
    logs = ope.collect(env, ope.UniformPolicy(env.action_space), n_episodes, seed=0)
    logs.save(args.out / "logs.parquet")

    print(f"Training PPO for {n_training_steps:,} steps...")
    model = PPO("MlpPolicy", env, seed=0, device="cpu").learn(n_training_steps)
    model.save(args.out / "ppo.zip")

    result = ope.evaluate(ope.load(args.out / "logs.parquet"), model, gamma=GAMMA)
    print(f"\n{result}\n")

    # This environment publishes its tables, so the answer can be checked.
    exact = ope.true_value(env, model, gamma=GAMMA)
    table = result.to_frame().assign(exact=exact, error=lambda t: t["value"] - exact)
    table["covered"] = (table["low"] <= exact) & (exact <= table["high"])
    columns = ["value", "exact", "error", "covered", "verdict"]
    print(table[columns].to_string(float_format="{:.3f}".format, index_names=False))
    best = result.recommended
    print(f"\nRecommended: {best.value:.3f} ({best.name}, {best.verdict}). Exact: {exact:.3f}.")

    result.save_report(args.out / "report.html")
    print(f"The log, the model and report.html are in {args.out}.")


if __name__ == "__main__":
    main()
