"""How much CPU time `OfflineEvalCallback` adds to training PPO with its defaults.

The callback's own time is measured within the run, and set against the rest of that run. It
includes fitting the dynamics, all the default estimators, and saving the best model.
"""

import argparse
import tempfile
import time

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import factored_envs  # noqa: F401 (registers the ids)
import ope
from ope.sb3 import OfflineEvalCallback

TASKS = ["FactoredChain-v0", "FactoredSysAdmin-v0", "FactoredInventory-v0"]


class Timed(OfflineEvalCallback):
    seconds = 0.0

    def on_training_start(self, *variables: dict) -> None:
        start = time.process_time()
        super().on_training_start(*variables)
        self.seconds += time.process_time() - start

    def on_step(self) -> bool:
        start = time.process_time()
        goes_on = super().on_step()
        self.seconds += time.process_time() - start
        return goes_on


def measure(name: str, n_episodes: int, eval_freq: int, n_evaluations: int) -> str:
    env = gym.make(name)
    log = ope.collect(name, ope.UniformPolicy(env.action_space), n_episodes, seed=0)
    model = PPO("MlpPolicy", env, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        callback = Timed(
            log, gamma=0.9, eval_freq=eval_freq, best_model_save_path=folder, verbose=0
        )
        start = time.process_time()
        model.learn(eval_freq * n_evaluations, callback=callback)
        training = time.process_time() - start - callback.seconds
    return (
        f"{name:<22}{log.n_steps:>7,} logged steps: training {training:5.1f} s, "
        f"{len(callback.estimates)} evaluations {callback.seconds:4.1f} s, "
        f"+{callback.seconds / training:.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run")
    torch.set_num_threads(1)
    if parser.parse_args().quick:
        print(measure(TASKS[0], n_episodes=100, eval_freq=2048, n_evaluations=1))
        return
    for name in TASKS:
        print(measure(name, n_episodes=1000, eval_freq=10_000, n_evaluations=2), flush=True)


if __name__ == "__main__":
    main()
