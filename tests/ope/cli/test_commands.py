import io
import json
import os
import pty
import shlex
import subprocess
import sys
from dataclasses import asdict

import gymnasium as gym
import pytest
from stable_baselines3 import PPO

import ope
from ope.cli import main
from tests.logs import logged
from tests.ope.policies.sb3.models import build
from tests.programs import ROOT

COLLECT = "collect factored_envs:FactoredChain-v0 --episodes 300 --env-kwargs horizon=3 --seed 0"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line in a folder that holds log.parquet, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert main(shlex.split(line)) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    assert "300 episodes, 900 steps" in run(f"{COLLECT} --out log.parquet")
    return run


def test_json_holds_what_python_returns(command):
    found = json.loads(command("evaluate log.parquet --policy uniform --gamma 0.9 --json"))
    log = ope.load("log.parquet")
    result = ope.evaluate(log, ope.UniformPolicy(log.action_space), gamma=0.9)
    assert found["recommended"] == result.recommended.name
    assert found["estimates"] == json.loads(json.dumps({k: asdict(result[k]) for k in result}))


def test_labels_say_how_many_actions_are_uniform(command, tmp_path):
    (tmp_path / "promo.csv").write_text("action,reward,behavior_prob\nnone,1,0.5\n10%,5,0.25\n")
    line = "evaluate promo.csv --policy uniform --estimator IS --json"
    assert "--labels" in command(line, 1)
    found = json.loads(command(f"{line} --labels action=none,10%,20%"))
    assert found["estimates"]["IS"]["value"] == pytest.approx((1 / 0.5 + 5 / 0.25) / 3 / 2)


def test_estimators_and_groups(command):
    flags = "--estimator DecIS --estimator IS --groups 0,vertical --json"
    found = json.loads(command(f"evaluate log.parquet --policy uniform {flags}"))["estimates"]
    assert list(found) == ["DecIS", "IS"]
    assert list(found["DecIS"]["by_factor"]) == ["horizontal+vertical"]


def test_a_file_with_its_own_names_and_no_space(command, tmp_path):
    (tmp_path / "a.csv").write_text("item,click,p\n0,1,0.5\n1,0,0.25\n2,1,0.25\n")
    line = "evaluate a.csv --policy uniform --columns action=item --columns reward=click --json"
    assert "--actions 34" in command(line, code=1)
    found = json.loads(command(f"{line} --columns behavior_prob=p --actions 4"))
    assert found["estimates"]["IS"]["value"] == pytest.approx(0.5)


def test_fitting_the_behavior(command):
    frame = logged("Chain", 300)[1].to_frame()
    frame.drop(columns=frame.filter(like="behavior").columns).to_csv("bare.csv")
    line = "evaluate bare.csv --policy uniform --actions 2,2"
    assert "--fit-behavior" in command(line)
    assert "--fit-behavior" in command(f"{line} --estimator PDWIS", code=1)
    assert "were fitted" in command(f"{line} --fit-behavior")


def test_several_policies_are_compared(command, tmp_path):
    PPO("MlpPolicy", logged("Chain", 1)[0], seed=0).save("ppo")
    line = "evaluate log.parquet --policy uniform --policy ppo.zip --deterministic"
    found = json.loads(command(f"{line} --json --report both.html"))
    assert sorted(found["ranking"]) == ["ppo.zip", "uniform"]
    assert len(found["differences"]) == 3
    assert "deterministic" in found["results"]["ppo.zip"]["policy"]
    assert "SHA-256" in (tmp_path / "both.html").read_text(encoding="utf-8")


def test_the_report_is_written_even_if_printing_fails(command, tmp_path, monkeypatch):
    read_end, write_end = os.pipe()
    os.close(read_end)  # as `ope evaluate ... | head -1` does
    with open(write_end, "wb", buffering=0) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(pipe, write_through=True))
        with pytest.raises(SystemExit):
            main(
                shlex.split("evaluate log.parquet --policy uniform --estimator IS --report r.html")
            )
    assert "</html>" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_continuous_model_is_collected_as_it_predicts(command):
    model = build("SAC", gym.make("Pendulum-v1"), shake=0.1, use_sde=True)
    model.save("sac")
    line = "collect Pendulum-v1 --episodes 1 --policy sac.zip --vec-normalize false --out p.parquet"
    assert "--deterministic" in command(line, code=1)
    command(f"{line} --deterministic")
    log = ope.load("p.parquet")
    assert log.behavior is None
    assert log.actions == pytest.approx(model.predict(log.obs, deterministic=True)[0], abs=1e-5)


def test_check_writes_a_structure_that_evaluate_takes(command, tmp_path):
    logged("SysAdmin", 1000, declared=False, n_machines=3)[1].save("ring.parquet")
    assert "depends on the abstraction of" in command("check ring.parquet")
    (tmp_path / "ring.json").write_text(command("check ring.parquet --json"))
    assert "contradicts" not in command("check ring.parquet --structure ring.json")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("evaluate logs.parquet", 1, "Did you mean 'log.parquet'"),
        ("evaluate log.parquet", 1, "no 'target_prob' column"),
        ("evaluate log.parquet --policy unifrom", 1, "Did you mean 'uniform'"),
        ("evaluate log.parquet --policy uniform --gamma 2", 1, "gamma is 2"),
        ("evaluate log.parquet --policy uniform --report log.parquet", 1, "overwrite an input"),
        ("evaluate log.parquet --policy uniform --columns reward", 1, "reward=click"),
        ("evaluate log.parquet --policy uniform --n-jobs 0", 1, "n_jobs is 0"),
        ("evaluate log.parquet --gama 1", 2, "--gama"),
        ("collect Nowhere-v0 --episodes 1 --out x.parquet", 1, "Nowhere"),
        (f"{COLLECT} --env-kwargs size=2 --out x.parquet", 1, "--env-kwargs"),
        (f"{COLLECT} --out no/x.parquet", 1, "folder that exists"),
    ],
)
def test_an_error_is_one_line(command, line, code, message):
    [sentence] = command(line, code).splitlines()
    assert message in sentence


def test_a_name_cannot_drive_the_terminal(command):
    frame = logged("Bandit", 200, beta=1)[1].to_frame()
    frame.rename(columns=lambda c: c.replace("vertical", "[red]\x1b[2J")).to_csv("odd.csv")
    printed = command("check odd.csv")
    assert "[red]" in printed
    assert "\x1b" not in printed


def test_a_terminal_shows_progress(tmp_path):
    screen, terminal = pty.openpty()
    words = [sys.executable, "-m", "ope", *COLLECT.split(), "--out", "log.parquet"]
    env = os.environ | {"PYTHONPATH": str(ROOT), "TERM": "xterm"}
    subprocess.run(words, cwd=tmp_path, env=env, stderr=terminal, check=True)
    assert b"Collecting" in os.read(screen, 10**5)


def test_a_decision_in_text_json_and_the_report(command, tmp_path):
    frame = ope.load("log.parquet").to_frame()
    frame.assign(site=frame["episode"].map(lambda n: "AB"[n % 2])).to_csv("sites.csv")
    line = "evaluate sites.csv --policy uniform --actions 2,2 --estimator PDWIS"
    line += " --by site --factor-gains"
    found = json.loads(command(f"{line} --json --report r.html"))
    assert [row["subgroup"] for row in found["subgroups"]] == ["A", "B"]
    assert [row["gain"] for row in found["factor_gains"]] == pytest.approx([0, 0], abs=1e-9)
    assert found["gain"]["value"] == pytest.approx(0, abs=1e-9)
    assert len(found["influential"]) == 100
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("For whom", "Which choice matters", "rests on"))
    assert "without episode" in command(f"{line} --full")
    assert "without episode" not in command(line)
