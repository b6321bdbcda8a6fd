"""The package as users get it: in a new virtual environment, away from the checkout."""

import json
import sys
import tomllib

import gymnasium as gym
import h5py
import pytest
from stable_baselines3 import PPO

import ope
from tests.programs import ROOT, run

pytestmark = pytest.mark.slow

COLLECT = "collect factored_envs:FactoredChain-v0 --episodes 10000 --out logs.parquet"
EVALUATE = "evaluate logs.parquet --policy ppo.zip --gamma 0.9 --json"
TYPED = """
from importlib.resources import files
assert all(files(name).joinpath("py.typed").is_file() for name in ("ope", "factored_envs"))
"""
OPTIONAL = "import dask.distributed, deltalake, h5py, minari, pettingzoo, sb3_contrib, torch"
READ_HDF5 = "evaluate logs.hdf5 --policy uniform --actions 2 --estimator PDIS --json"


def extras():
    """All that a user can ask for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return ",".join(name for name in project["optional-dependencies"] if name != "dev")


def wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    [built] = folder.glob("*.whl")
    return built.as_uri()


def git(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    # Older pips take "name @ url" only if the URL names a host.
    return ROOT.as_uri().replace("file://", "git+file://localhost", 1)


@pytest.mark.parametrize("source", [wheel, git])
def test_the_commands_run_from_an_install(source, tmp_path):
    url, scripts = source(tmp_path), tmp_path / "venv" / "bin"
    env = gym.make("factored_envs:FactoredChain-v0")
    model = PPO("MlpPolicy", env, n_steps=512, seed=0).learn(512)
    model.save(tmp_path / "ppo.zip")
    with h5py.File(tmp_path / "logs.hdf5", "w") as file:
        file.update(actions=[0, 1] * 50, rewards=[1.0, 3.0] * 50, behavior_probs=[0.5] * 100)
        file.update(terminals=[True] * 100, timeouts=[False] * 100)

    def install(requirement):
        run(scripts / "pip", "install", "--no-compile", requirement, cwd=tmp_path)

    def command(line, code=0):
        return run(scripts / "ope", *line.split(), cwd=tmp_path, code=code)

    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    install(url)
    run(scripts / "python", "-c", TYPED, cwd=tmp_path)

    # Without the extras, all works but a zip and HDF5.
    assert "No module" in run(scripts / "python", "-c", "import torch", cwd=tmp_path, code=1).stderr
    command(COLLECT)
    command("check logs.parquet")
    command("evaluate logs.parquet --policy uniform --report report.html")
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")
    [sentence] = command(EVALUATE, code=1).stderr.splitlines()
    assert "factored-ope[sb3]" in sentence
    assert "factored-ope[hdf5]" in command(READ_HDF5, code=1).stderr

    install("torch==2.13.0")
    install(f"factored-ope[{extras()}] @ {url}")
    run(scripts / "python", "-c", OPTIONAL, cwd=tmp_path)
    assert json.loads(command(READ_HDF5).stdout)["estimates"]["PDIS"]["value"] == pytest.approx(2)
    command(f"{COLLECT} --seed 0")
    pdis = json.loads(command(EVALUATE).stdout)["estimates"]["PDIS"]
    assert abs(pdis["value"] - ope.true_value(env, model, gamma=0.9)) < 4 * pdis["stderr"]
