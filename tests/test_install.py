"""The package as users get it: in a new virtual environment, away from the checkout."""

import json
import sys

import gymnasium as gym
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

    def install(requirement):
        run(scripts / "pip", "install", "--no-compile", requirement, cwd=tmp_path)

    def command(line, code=0):
        return run(scripts / "ope", *line.split(), cwd=tmp_path, code=code)

    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    install(url)
    run(scripts / "python", "-c", TYPED, cwd=tmp_path)

    # Without the extra, all works but a zip.
    assert "No module" in run(scripts / "python", "-c", "import torch", cwd=tmp_path, code=1).stderr
    command(COLLECT)
    command("check logs.parquet")
    command("evaluate logs.parquet --policy uniform --report report.html")
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")
    [sentence] = command(EVALUATE, code=1).stderr.splitlines()
    assert "factored-ope[sb3]" in sentence

    install("torch==2.13.0")
    install(f"factored-ope[sb3] @ {url}")
    command(f"{COLLECT} --seed 0")
    pdis = json.loads(command(EVALUATE).stdout)["estimates"]["PDIS"]
    assert abs(pdis["value"] - ope.true_value(env, model, gamma=0.9)) < 4 * pdis["stderr"]
