"""The main job: train PPO, and learn what it is worth from a log of random actions alone."""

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
    n_episodes, n_training_steps = (1_000, 512) if args.quick else (5_000, 3_072)
    args.out.mkdir(parents=True, exist_ok=True)

    env = gym.make("FactoredInventory-v0", n_products=2)
    model = PPO("MlpPolicy", env, n_steps=512, n_epochs=5, learning_rate=3e-3, seed=0, device="cpu")
    model.learn(n_training_steps)
    shops = gym.make_vec("FactoredInventory-v0", 1000, n_products=2)
    logs = ope.collect(shops, ope.UniformPolicy(env.action_space), n_episodes, seed=0)
    result = ope.evaluate(logs, model, gamma=GAMMA)
    exact = ope.true_value(env, model, gamma=GAMMA)  # this environment publishes its tables

    model.save(args.out / "ppo.zip")
    logs.save(args.out / "logs.parquet")
    result.save_report(args.out / "report.html")

    low, high = result.recommended.interval
    print(f"1. A model: PPO learned for {n_training_steps:,} steps to order a shop's two products.")
    print(f"2. A log: {n_episodes:,} episodes of random orders, in which the model had no part.")
    print(f"3. Our estimate of what the model would earn, from that log alone:\n\n{result}\n")
    print(f"4. The truth: {exact:.2f}, {'in' if low <= exact <= high else 'out'}side the interval.")
    print(f"The model, the log and report.html are in {args.out}.")


if __name__ == "__main__":
    main()
