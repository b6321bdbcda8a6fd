"""Train PPO on a shop with 8 products, with `MlpPolicy` and with the factored class.

Both models are then evaluated on one log from the shop's usual ordering rule, and each estimate is
printed beside the exact value.
"""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import ope
from ope.sb3 import FactoredMlpPolicy

SHOP = "factored_envs:FactoredInventory-v0"
N_PRODUCTS = 8
GAMMA = 0.9
# A product's order may depend on its own stock alone: entry d of the observation.
NETWORKS = {
    "MlpPolicy": ("MlpPolicy", {}),
    "FactoredMlpPolicy": (FactoredMlpPolicy, {"reads": [[d] for d in range(N_PRODUCTS)]}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short episodes and little training")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    horizon, n_steps, n_episodes = (3, 2048, 1000) if args.quick else (10, 100_000, 10_000)

    settings = {"n_products": N_PRODUCTS, "horizon": horizon}
    env = gym.make(SHOP, **settings)
    usual = ope.FactoredPolicy(env.get_wrapper_attr("behavior_policy"))
    logs = ope.collect(gym.make_vec(SHOP, 1000, **settings), usual, n_episodes, seed=args.seed)
    print(f"Logged {len(logs):,} episodes of {horizon} steps.")
    print(f"The logging policy's exact value is {ope.true_value(env, usual, gamma=GAMMA):.2f}.")

    for name, (network, options) in NETWORKS.items():
        model = PPO(
            network,
            DummyVecEnv([lambda: gym.make(SHOP, **settings)] * 16),
            n_steps=128,
            batch_size=256,
            gamma=GAMMA,
            policy_kwargs=options,
            seed=args.seed,
        ).learn(n_steps)
        truth = ope.true_value(env, model, gamma=GAMMA)
        print(f"\n{name} after {model.num_timesteps:,} steps: the exact value is {truth:.2f}.")
        report(ope.evaluate(logs, model, gamma=GAMMA), truth)


def report(result: ope.Result, truth: float) -> None:
    table = result.to_frame()
    table.insert(1, "error", table["value"] - truth)
    print(table.drop(columns="reasons").to_string(float_format="{:.2f}".format))
    best = result.recommended
    print(f"Recommended: {best.name}, {best.value:.2f} ({best.verdict}). {result.why}")
    for reason in best.reasons:
        print(f"- {reason}")


if __name__ == "__main__":
    main()
