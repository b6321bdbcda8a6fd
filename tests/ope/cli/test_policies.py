import json
import shlex
import sys

import gymnasium as gym
import pytest

import ope
from ope.cli import main
from tests.logs import logged

RULES = """
import gymnasium as gym
import numpy as np

gym.register("Short-v0", "factored_envs.chain:ChainEnv", kwargs={"horizon": 2})
table = np.eye(4)[::-1]

def flip(obs):
    return 1 - obs

class Policy: ...
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line in a folder that holds own_rules.py, and gives its JSON or its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    (tmp_path / "own_rules.py").write_text(RULES)

    def run(line, code=0):
        assert main([*shlex.split(line), "--json"]) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    yield run
    sys.modules.pop("own_rules", None)
    gym.registry.pop("Short-v0", None)


def test_policies_and_environments_come_from_the_working_directory(command):
    command("collect own_rules:Short-v0 --episodes 1 --policy own_rules:flip --out own.parquet")
    assert ope.load("own.parquet").actions.tolist() == [[1, 1], [0, 0]]

    log = logged("Chain", 100, horizon=2)[1]
    log.save("log.parquet")
    line = "evaluate log.parquet --estimator IS --policy own_rules:flip"
    results = command(f"{line} --policy own_rules:table")["results"]
    plain = ope.evaluate(log, ope.FactoredPolicy([[[0, 1], [1, 0]]] * 2), estimators=["IS"])
    for name in ("own_rules:flip", "own_rules:table"):
        assert results[name]["estimates"]["IS"]["value"] == pytest.approx(plain["IS"].value)

    assert "no attribute 'flop'" in command(f"{line} --policy own_rules:flop", 1)
    assert "is a class" in command(f"{line} --policy own_rules:Policy", 1)
    assert "ope.as_policy(policy, epsilon" in command(f"{line} --epsilon 0.1", 1)
    assert "overwrite an input" in command(f"{line} --report own_rules.py", 1)
    assert "has no zip" in command(f"{line} --policy .", 1)


@pytest.fixture
def cart():
    pytest.importorskip("sb3_contrib")
    env = gym.make("CartPole-v1", max_episode_steps=4)
    ope.collect(env, ope.UniformPolicy(env.action_space), 30, seed=0).save("log.parquet")
    return env


@pytest.mark.slow
def test_a_folders_checkpoints_are_in_training_order_with_their_statistics(command, cart, tmp_path):
    from stable_baselines3.common.callbacks import CheckpointCallback
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    from tests.ope.policies.sb3.models import build

    model = build("A2C", VecNormalize(DummyVecEnv([lambda: cart])))
    model.learn(112, callback=CheckpointCallback(48, "run", save_vecnormalize=True))
    model.save("run/a_final")
    model.get_env().save("run/a_final_vecnormalize.pkl")
    model.learn(
        32, CheckpointCallback(32, "run", save_vecnormalize=True), reset_num_timesteps=False
    )

    line = "evaluate log.parquet --estimator IS --policy run"
    results = command(line)["results"]
    stems = ["rl_model_48_steps", "rl_model_96_steps", "a_final", "rl_model_144_steps"]
    assert list(results) == [f"run/{stem}.zip" for stem in stems]
    for steps in (48, 144):
        path = f"run/rl_model_{steps}_steps.zip"
        policy = ope.SB3Policy(path, vec_normalize=f"run/rl_model_vecnormalize_{steps}_steps.pkl")
        expected = ope.evaluate("log.parquet", policy, estimators=["IS"])["IS"].value
        assert results[path]["estimates"]["IS"]["value"] == pytest.approx(expected)

    assert "of its own" in command(f"{line} --vec-normalize run/a_final_vecnormalize.pkl", 1)
    assert "run holds 4" in command("check log.parquet --policy run", 1)
    (tmp_path / "run/rl_model_vecnormalize_96_steps.pkl").unlink()
    assert "96_steps.pkl is missing" in command(line, 1)


def test_statistics_that_an_earlier_run_left_in_the_folder_are_refused(command, cart, tmp_path):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    from tests.ope.policies.sb3.models import build

    (tmp_path / "run").mkdir()
    build("A2C", cart).learn(1).save("run/last")
    VecNormalize(DummyVecEnv([lambda: cart])).save("run/last_vecnormalize.pkl")
    line = "evaluate log.parquet --estimator IS --policy run"
    assert "last_vecnormalize.pkl is another run's" in command(line, 1)
    assert "VecNormalize" not in command(f"{line} --vec-normalize false")["policy"]


def test_epsilon_goes_to_the_models_that_have_one(command, cart):
    from tests.ope.policies.sb3.models import build

    dqn = build("DQN", cart)
    dqn.save("dqn")
    build("A2C", cart).save("a2c")
    line = "evaluate log.parquet --estimator IS --epsilon 0.2 --policy a2c"
    results = command(f"{line} --policy dqn --policy uniform")["results"]
    assert "stochastic" in results["a2c"]["policy"]
    expected = ope.evaluate("log.parquet", ope.as_policy(dqn, epsilon=0.2), estimators=["IS"])
    assert results["dqn"]["estimates"]["IS"]["value"] == pytest.approx(expected["IS"].value)
    assert "epsilon is for DQN" in command(line, 1)
