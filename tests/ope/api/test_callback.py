import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sb3_contrib")

import torch
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import ope
from ope.api import callback as module
from ope.estimators import ModelBased, PointEstimate
from ope.learners import Step
from ope.sb3 import OfflineEvalCallback, RecordEpisodes
from tests.logs import logged
from tests.ope.policies.sb3.models import build

CHAIN, LOG = logged("Chain", 200, horizon=3)


def short(name):
    return gym.make(name, max_episode_steps=5)


def normalized(name):
    return VecNormalize(DummyVecEnv([lambda: short(name)] * 2))


def log_of(name):
    env = short(name)
    return ope.collect(env, ope.UniformPolicy(env.action_space), 20, seed=0)


class Drawing:
    """An estimator that uses every global generator."""

    name = "Drawing"

    def estimate(self, problem):
        noise = random.random() + np.random.rand() + float(torch.rand(1))  # noqa: NPY002
        return PointEstimate.of_mean(problem.logged_returns + noise)


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [("PPO", "CartPole-v1"), ("DQN", "CartPole-v1"), ("CrossQ", "Pendulum-v1")],
)
def test_training_is_the_same_with_and_without_it(algorithm, name, tmp_path):
    """CrossQ's batch normalization would show a network that was left in the wrong mode."""

    def trained(callback):
        model = build(algorithm, normalized(name)).learn(48, callback=callback)
        statistics = model.get_env()
        return {
            "weights": {key: value.numpy() for key, value in model.policy.state_dict().items()},
            "modes": [layer.training for layer in model.policy.modules()],
            "statistics": [vars(statistics.obs_rms), vars(statistics.ret_rms), statistics.training],
            "draws": [random.random(), np.random.rand(), float(torch.rand(1))],  # noqa: NPY002
            "space's draw": model.action_space.sample(),
        }

    options = {"estimators": ["PDWIS", Drawing()], "best_model_save_path": tmp_path}
    callback = OfflineEvalCallback(log_of(name), gamma=0.9, eval_freq=7, **options)
    np.testing.assert_equal(trained(callback), trained(None))
    assert list(callback.estimates)[:3] == [14, 28, 42]


@pytest.mark.parametrize("deterministic", [False, True])
def test_the_saved_model_and_statistics_give_the_logged_estimate(deterministic, tmp_path):
    log, folder = log_of("CartPole-v1"), tmp_path / "best"
    options = {"gamma": 0.9, "estimators": ["PDIS"]}
    callback = OfflineEvalCallback(
        log, eval_freq=8, best_model_save_path=folder, deterministic=deterministic, **options
    )
    model = build("PPO", normalized("CartPole-v1"))
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(64, callback=[RecordEpisodes(), callback])

    rows = pd.read_csv(tmp_path / "progress.csv").dropna(subset="offline_eval/value")
    assert rows["time/total_timesteps"].tolist() == [16, 32, 48, 64]
    [row] = rows[rows["time/total_timesteps"] == callback.best_timestep].to_dict("records")
    statistics = folder / "best_model_vecnormalize.pkl"
    assert set(folder.iterdir()) == {folder / "best_model.zip", statistics}
    saved = ope.SB3Policy(
        folder / "best_model.zip", vec_normalize=statistics, deterministic=deterministic
    )
    estimate = ope.evaluate(log, saved, **options).recommended
    logged_numbers = [row[f"offline_eval/{key}"] for key in ("value", "lower", "upper")]
    assert logged_numbers == pytest.approx([estimate.value, *estimate.interval])
    assert row["offline_eval/verdict"] == estimate.verdict


def test_the_best_has_the_highest_trusted_lower_bound(tmp_path, monkeypatch):
    script = [
        ("unreliable", np.nan, np.nan),
        ("unreliable", 9, 8),
        ("ok", 2, 1),
        ("caution", 3, 2),  # the best
        ("unreliable", 99, 98),
        ("ok", 50, 1.5),
    ]
    solve = module.solve

    def scripted(problem, options):
        if not script:
            raise ope.InputError("The model gives NaN.")
        verdict, value, lower = script.pop(0)
        solution = solve(problem, options)
        changes = {"verdict": verdict, "value": value, "interval": (lower, 100)}
        estimate = replace(solution.result.recommended, **changes)
        return replace(solution, result=replace(solution.result, recommended=estimate))

    monkeypatch.setattr(module, "solve", scripted)
    (tmp_path / "best_model_vecnormalize.pkl").write_bytes(b"of an earlier run")
    options = {"estimators": ["PDIS"], "best_model_save_path": tmp_path}
    callback = OfflineEvalCallback(LOG, gamma=0.9, eval_freq=2, **options)
    with pytest.warns(UserWarning, match="No evaluation at step .* gives NaN"):
        model = build("A2C", CHAIN).learn(16, callback=callback)
    assert callback.best_timestep == type(model).load(tmp_path / "best_model").num_timesteps == 8
    assert [file.name for file in tmp_path.iterdir()] == ["best_model.zip"]


def test_the_dynamics_are_fitted_once(monkeypatch):
    from ope.learners.dynamics import tables

    fits = []

    class Learner:
        n_resamples = 2

        def fit(self, data, weights, rng):
            fits.append("own")
            return [self] * len(weights)

        def step(self, states, actions, t, rng):
            return Step(actions.astype(float), actions - states, np.zeros(len(states), bool))

    class Counted(tables.Dynamics):
        def __init__(self, *args, **kwargs):
            fits.append("tables")
            super().__init__(*args, **kwargs)

    monkeypatch.setattr(tables, "Dynamics", Counted)
    estimators = ["Model", ModelBased(Learner())]
    callback = OfflineEvalCallback(LOG[:], gamma=0.9, eval_freq=16, estimators=estimators)
    build("A2C", CHAIN).learn(48, callback=callback)
    assert len({estimate.value for estimate in callback.estimates.values()}) == 3
    assert fits == ["tables", "own"]


def test_mistakes_show_before_training():
    model = build("A2C", short("CartPole-v1"))
    with pytest.raises(ope.InputError, match="The log's actions are in"):
        model.learn(16, callback=OfflineEvalCallback(LOG, gamma=0.9, eval_freq=1000))
    assert model.num_timesteps == 0
    with pytest.raises(ope.InputError, match="eval_freq is 0"):
        OfflineEvalCallback(LOG, gamma=0.9, eval_freq=0)
    with pytest.raises(TypeError, match="n_eval_episodes"):
        OfflineEvalCallback(LOG, gamma=0.9, eval_freq=1, n_eval_episodes=5)
