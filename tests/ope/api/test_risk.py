"""`return_distribution` against distributions that are enumerated in exact fractions."""

import json
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from scipy import stats

import ope
from ope.api.estimating import run_estimators
from ope.cli import main
from ope.structure.state import MAX_COLUMNS
from tests.logs import coins, logged, table, target_of

TENTH = Fraction(1, 10)


def quantile(chances, q):
    return min(x for x in chances if sum(p for y, p in chances.items() if y <= x) >= q)


def cvar(chances, alpha):
    left, total = alpha, 0
    for x in sorted(chances):
        taken = min(chances[x], left)
        left, total = left - taken, total + taken * x
    return total / alpha


def below(chances, x):
    return sum(p for y, p in chances.items() if y < x)


def covers(estimate, truth):
    return estimate.interval[0] - 1e-9 <= truth <= estimate.interval[1] + 1e-9


def is_near(estimate, truth):
    return abs(estimate.value - float(truth)) <= 3.5 * estimate.stderr + 1e-9


def episodes(frame, n_factors=1):
    return ope.Episodes.from_frame(frame, action_space=spaces.MultiDiscrete([2] * n_factors))


def echo_rewards(actions):
    """A reward follows the action before too."""
    return [TENTH * (now + 2 * before) for before, now in zip((0, *actions), actions, strict=False)]


def echo_frame(copies=100, dtype=float):
    """Every sequence of three fair coins, equally often."""
    sequences = list(product((0, 1), repeat=3)) * copies
    rewards = [np.array(echo_rewards(actions), float).astype(dtype) for actions in sequences]
    return table(rewards, action=np.ravel(sequences)).drop(columns="target_prob")


def without_model(frame):
    """With a state too wide for any model, so that only the weights are left."""
    log = episodes(frame)
    return replace(log, obs=np.zeros((log.n_steps, MAX_COLUMNS + 1), np.uint8))


def echo_chances(chance, gamma=1):
    chances = defaultdict(Fraction)
    for actions in product((0, 1), repeat=3):
        total = sum(gamma**t * reward for t, reward in enumerate(echo_rewards(actions)))
        chances[total] += chance ** sum(actions) * (1 - chance) ** (3 - sum(actions))
    return chances


@pytest.mark.parametrize(("gamma", "dtype"), [(1, float), (1, np.float32), (Fraction(1, 2), float)])
def test_weights_give_the_enumerated_distribution_with_its_ties(gamma, dtype):
    log = without_model(echo_frame(dtype=dtype))
    found = ope.return_distribution(log, coins(0.7), gamma=float(gamma))
    chances = echo_chances(7 * TENTH, gamma)
    assert found.method == "WIS"
    for x in chances:  # such as 0.1 + 0.2, which is not below 0.3; and 0.6 by two different sums
        assert found.probability_below(float(x)).value == pytest.approx(float(below(chances, x)))
        assert found.probability_below(float(x) + 1e-4).value == pytest.approx(
            float(below(chances, x) + chances[x])
        )
    # The first of these shares end exactly with an atom, and the others inside one.
    for share in [*(below(chances, x) for x in chances if x), TENTH, 4 * TENTH]:
        assert found.quantile(float(share)).value == pytest.approx(float(quantile(chances, share)))
        assert found.cvar(float(share)).value == pytest.approx(float(cvar(chances, share)))
    assert found.cvar(1).value == pytest.approx(found.result["WIS"].value)
    assert found.cvar(0.4).verdict == "ok"


def test_sample_weights_count_as_repeated_episodes():
    frame = echo_frame()
    is_doubled = frame["episode"] % 8 == 3
    copies = frame[is_doubled].assign(episode=lambda rows: rows["episode"] + 10_000)
    repeated = ope.return_distribution(without_model(pd.concat([frame, copies])), coins(0.7))
    weighted = ope.return_distribution(
        without_model(frame.assign(sample_weight=1.0 + is_doubled)), coins(0.7)
    )
    assert weighted.method == repeated.method == "WIS"
    assert weighted.cvar(0.4).value == pytest.approx(repeated.cvar(0.4).value)
    assert weighted.cvar(0.4).value != pytest.approx(
        float(cvar(echo_chances(7 * TENTH), 4 * TENTH))
    )


def test_a_model_that_remembers_earlier_steps_keeps_the_ties():
    found = ope.return_distribution(episodes(echo_frame()), coins(0.7))
    chances = echo_chances(7 * TENTH)
    assert found.method == "Model"
    for x in chances:
        assert is_near(found.probability_below(float(x)), below(chances, x))


def test_a_log_with_neither_weights_nor_a_model_is_refused():
    log = without_model(echo_frame().drop(columns="behavior_prob"))
    with pytest.raises(ope.InputError, match="behavior_prob"):
        ope.return_distribution(log, coins(0.7))


def storm_frame(n_episodes, seed=0):
    """A storm hits both factors' rewards at once, and leaves damage that costs a step later.

    There are no final states, so the model's mean rewards cannot read the storm from the next one.
    """
    rng = np.random.default_rng(seed)
    actions = rng.integers(2, size=(n_episodes, 4, 2))
    storms = rng.random((n_episodes, 4, 1)) < 0.2
    damage = np.roll(storms, 1, axis=1) & (np.arange(4) > 0)[:, None]
    rewards = 0.1 * (actions * (2 - 7 * storms) - 2 * damage)
    columns = {"episode": np.repeat(np.arange(n_episodes), 4), "obs": damage.ravel().astype(int)}
    for d, name in enumerate("xy"):
        columns[f"action_{name}"] = actions[..., d].ravel()
        columns[f"reward_{name}"] = rewards[..., d].ravel()
    return pd.DataFrame(columns)


def storm_chances(chance):
    moves = []  # the storm, how many factors chose 1, and the chance of that
    for storm, *actions in product((0, 1), repeat=3):
        of_actions = chance ** sum(actions) * (1 - chance) ** (2 - sum(actions))
        moves.append((storm, sum(actions), of_actions * TENTH * (2 if storm else 8)))
    paths = {(0, Fraction(0)): Fraction(1)}  # by damage and return
    for _ in range(4):
        longer = defaultdict(Fraction)
        for ((damage, total), p), (storm, ones, q) in product(paths.items(), moves):
            longer[storm, total + TENTH * (ones * (2 - 7 * storm) - 4 * damage)] += p * q
        paths = longer
    chances = defaultdict(Fraction)
    for (_, total), p in paths.items():
        chances[total] += p
    return chances


@pytest.fixture(scope="module")
def storms():
    return ope.return_distribution(episodes(storm_frame(1500), 2), coins(0.9, 0.9))


def test_rollouts_keep_the_noise_that_factors_and_the_next_state_share(storms):
    chances = storm_chances(9 * TENTH)
    assert storms.method == "Model"
    assert any("no behavior probabilities" in note for note in storms.result.notes)
    for share in (TENTH / 2, 3 * TENTH):
        worst = storms.cvar(float(share))
        assert worst.verdict == "ok"
        assert is_near(worst, cvar(chances, share))
        assert worst.stderr < 0.2  # or `is_near` would pass with independent storms too
        x = quantile(chances, share)
        assert covers(storms.quantile(float(share)), x)
        assert is_near(storms.probability_below(float(x)), below(chances, x))
    # The best return is an atom, which must count as neither below itself nor above.
    assert storms.probability_below(1.6).value == pytest.approx(1 - chances[16 * TENTH], abs=0.03)
    assert storms.probability_below(1.6001).value == 1


def test_a_total_reward_of_few_values_keeps_them():
    frame = storm_frame(1500)
    frame["reward"] = frame.pop("reward_x") + frame.pop("reward_y")
    found = ope.return_distribution(episodes(frame, 2), coins(0.9, 0.9))
    chances = storm_chances(9 * TENTH)
    assert found.cvar(0.1).verdict == "ok"
    assert is_near(found.cvar(0.1), cvar(chances, TENTH))
    assert is_near(found.probability_below(1.6), below(chances, 16 * TENTH))


def test_a_tail_that_the_log_cannot_resolve_is_never_ok(storms):
    assert storms.cvar(0.005).verdict == "caution"
    for extreme in (storms.cvar(1e-4), storms.quantile(1e-4), storms.quantile(1 - 1e-4)):
        assert extreme.verdict == "unreliable"
        assert "show this tail" in extreme.reasons[0]
    assert storms.quantile(1e-4).interval[0] == -np.inf
    never_seen = storms.probability_below(-100)
    assert (never_seen.value, never_seen.verdict) == (0, "caution")
    assert never_seen.interval[1] >= 3 / 1500


def test_the_interval_holds_the_error_of_the_fitted_transitions():
    """All that is uncertain is the chance of falling, which the few tries of action 1 show."""
    rng = np.random.default_rng(0)
    tries = rng.random(3000) < 0.05
    falls = tries & (rng.random(3000) < 0.4)
    frame = table(
        np.column_stack([np.zeros(3000), -1.0 * falls]),
        action=np.column_stack([tries, rng.random(3000) < 0.5]).astype(int).ravel(),
        obs=np.column_stack([np.zeros(3000), 1 + falls]).astype(int).ravel(),
    ).drop(columns=["behavior_prob", "target_prob"])
    found = ope.return_distribution(episodes(frame), coins(1.0))
    share = falls.sum() / tries.sum()
    binomial = np.sqrt(share * (1 - share) / tries.sum())
    # The refits' own spread, before any widening to match the mean's interval.
    sample = found._target.sample
    assert 0.6 < np.sqrt(sample.average(sample.below(0)).moments.variance) / binomial < 1.6
    assert found.probability_below(0).value == pytest.approx(share, abs=binomial)
    assert 0.9 < found.probability_below(0).stderr / binomial < 1.8


def test_refits_resample_subjects_and_not_their_episodes():
    frame = storm_frame(300)
    copies = [frame.assign(episode=frame["episode"] + 300 * k) for k in range(9)]
    repeated = pd.concat(copies).assign(subject=lambda rows: rows["episode"] % 300)
    spreads = []
    for one in (frame, repeated):
        sample = ope.return_distribution(episodes(one, 2), coins(0.9, 0.9))._target.sample
        spreads.append(np.sqrt(sample.average(sample.below(0)).moments.variance))
    assert spreads[1] > 0.55 * spreads[0]  # it would be a third, by episodes


def lucky_frame(n_episodes=1000):
    """Some episodes are noisy throughout and others calm. The mean is Markov; the tails are not."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(n_episodes, 8))
    scales = np.where(rng.random((n_episodes, 1)) < 0.2, 3.0, 0.1)
    rewards = 0.1 * actions + scales * rng.normal(size=actions.shape)
    return table(rewards, action=actions.ravel(), obs=0).drop(columns="target_prob")


def test_a_model_with_the_right_mean_and_the_wrong_spread_is_not_trusted():
    frame = lucky_frame()
    found = ope.return_distribution(episodes(frame), coins(0.55))
    assert found.result["Model"].verdict == "ok"
    assert found.method == "WIS"
    assert "checks of its spread" in found.why
    ones = np.arange(9)
    calm, noisy = (stats.norm.cdf(-5, 0.1 * ones, scale * np.sqrt(8)) for scale in (0.1, 3))
    truth = stats.binom.pmf(ones, 8, 0.55) @ (0.8 * calm + 0.2 * noisy)
    assert is_near(found.probability_below(-5), truth)

    alone = ope.return_distribution(episodes(frame.drop(columns="behavior_prob")), coins(0.55))
    assert alone.cvar(0.05).verdict != "ok"
    assert "misses the spread" in alone.cvar(0.05).reasons[0]


def test_the_logs_doubts_and_fitted_probabilities_carry_over():
    frame = echo_frame()
    doubted = ope.return_distribution(replace(episodes(frame), doubts=("Misread.",)), coins(0.7))
    [measure] = doubted.summary(worst=(), below=0.4).measures
    for estimate in (measure.target, measure.logged):
        assert (estimate.verdict, estimate.reasons[0]) == ("unreliable", "Misread.")
    bare = episodes(frame.drop(columns="behavior_prob"))
    fitted = ope.return_distribution(bare, coins(0.7), fit_behavior=True).cvar(0.4)
    assert fitted.verdict == "caution"
    assert any("fitted" in reason for reason in fitted.reasons)


def test_copies_of_one_subjects_episode_add_nothing():
    frame = echo_frame()
    independent = ope.return_distribution(without_model(frame), coins(0.7)).cvar(0.5)
    subjects = frame["episode"] % 8 + 8 * (frame["episode"] // 32)  # four equal episodes each
    clustered = ope.return_distribution(without_model(frame.assign(subject=subjects)), coins(0.7))
    assert clustered.cvar(0.5).stderr == pytest.approx(2 * independent.stderr, rel=0.1)
    assert "subjects show this tail" in clustered.cvar(0.02).reasons[0]


def test_actions_that_were_never_logged_give_no_answer():
    frame = table(np.random.default_rng(0).normal(size=(200, 2)), behavior=1.0)
    found = ope.return_distribution(episodes(frame.drop(columns="target_prob")), coins(1.0))
    for measure in found.summary(below=0).measures:
        assert measure.target.verdict == "unreliable"
    assert "unreliable" in repr(found)


@pytest.mark.parametrize(
    ("method", "argument"),
    [("quantile", 5), ("quantile", 1), ("cvar", 0), ("cvar", "5%"), ("probability_below", np.nan)],
)
def test_a_bad_argument_is_named(storms, method, argument):
    with pytest.raises(ope.InputError, match=rf"is '?{argument}'?\. Give"):
        getattr(storms, method)(argument)


def test_the_plot_shows_both_distribution_functions(storms):
    pytest.importorskip("matplotlib")
    for line, chance in zip(storms.plot().axes[0].lines, (5 * TENTH, 9 * TENTH), strict=True):
        chances = storm_chances(chance)
        exact = [float(below(chances, x)) for x in line.get_xdata()[::20]]
        assert line.get_ydata()[::20] == pytest.approx(exact, abs=0.05)


def test_the_command_line_gives_text_and_json(tmp_path, capsys):
    without_model(echo_frame()).save(tmp_path / "log.parquet")
    line = ["evaluate", str(tmp_path / "log.parquet"), "--policy", "uniform", "--worst", "0.25"]
    assert main([*line, "--below", "0.3", "--json"]) == 0
    measures = json.loads(capsys.readouterr().out)["risk"]["measures"]
    values = {one["kind"]: one["target"]["value"] for one in measures}
    assert values == pytest.approx({"quantile": 0.1, "cvar": 0.05, "probability_below": 0.25})
    assert main(line) == 0
    assert "Mean of the worst 25%" in capsys.readouterr().out
    assert main([*line, "--worst", "5"]) == 1
    assert "--worst is 5" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "n_runs"), [([], 1), (["--estimator", "DM"], 2)])
def test_the_command_reuses_its_fits_for_the_same_risk(
    flags, n_runs, tmp_path, capsys, monkeypatch
):
    log = episodes(storm_frame(200), 2)
    log.save(tmp_path / "log.parquet")
    expected = ope.return_distribution(log, coins(0.5, 0.5)).cvar(0.25)
    runs = []

    def counted(problem, asked):
        runs.append(asked)
        return run_estimators(problem, asked)

    for module in ("risk", "solving"):
        monkeypatch.setattr(f"ope.api.{module}.run_estimators", counted)
    (tmp_path / "fair.py").write_text("import ope\ncoins = ope.FactoredPolicy([[0.5, 0.5]] * 2)")
    monkeypatch.chdir(tmp_path)
    line = "evaluate log.parquet --policy fair:coins --worst 0.25 --json"
    assert main([*line.split(), *flags]) == 0
    found = json.loads(capsys.readouterr().out)["risk"]["measures"][1]["target"]
    assert [found["value"], *found["interval"]] == pytest.approx(
        [expected.value, *expected.interval]
    )
    assert len(runs) == n_runs


def test_the_printout_has_the_warnings_of_the_mean():
    frame = storm_frame(100).filter(regex="^(?!behavior|reward_)")
    frame["reward"] = np.where(frame.index == 7, 1000.0, frame.index % 3)
    printed = " ".join(str(ope.return_distribution(episodes(frame, 2), coins(0.6, 0.6))).split())
    assert "Check it for a typo" in printed
    assert "rest on fits alone" in printed


@pytest.mark.slow
def test_reports_have_a_section_for_each_policy(storms, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    storms.save_report("one.html", below=[-1])
    assert "Chance of a return below -1" in (tmp_path / "one.html").read_text(encoding="utf-8")
    episodes(echo_frame()).save("log.parquet")
    (tmp_path / "risky.py").write_text("import ope\nbold = ope.FactoredPolicy([[0.3, 0.7]])")
    line = "evaluate log.parquet --policy uniform --policy risky:bold --worst 0.4 --report two.html"
    assert main(line.split()) == 0
    assert capsys.readouterr().out.count("Mean of the worst 40%") == 2
    assert (tmp_path / "two.html").read_text(encoding="utf-8").count("Mean of the worst 40%") == 2


@pytest.mark.slow
def test_ok_intervals_cover_the_enumerated_truth():
    chances, hits = storm_chances(9 * TENTH), []
    for seed in range(30):
        found = ope.return_distribution(episodes(storm_frame(400, seed), 2), coins(0.9, 0.9))
        pairs = [
            (found.cvar(0.25), cvar(chances, Fraction(1, 4))),
            (found.probability_below(0), below(chances, 0)),
        ]
        hits += [covers(estimate, truth) for estimate, truth in pairs if estimate.verdict == "ok"]
    assert len(hits) >= 40
    assert np.mean(hits) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 30)


@pytest.mark.slow
def test_episodes_that_end_early_pay_their_outcome_once():
    env, log = logged("Sepsis", 1500)
    found = ope.return_distribution(log, target_of(env))
    on_policy = logged("Sepsis", 20_000, seed=1, behavior=target_of(env))[1]
    assert is_near(found.probability_below(0), np.sum(on_policy.rewards == -1) / 20_000)
    assert found.probability_below(-1).value == 0


def curved_frame(n_episodes, chance, seed):
    """Curved dynamics, which call for networks, and a reward that is mostly skewed noise."""
    rng = np.random.default_rng(seed)
    states, frames = rng.uniform(-1, 1, (n_episodes, 3)), []
    for step in range(4):
        actions = (rng.random(n_episodes) < chance).astype(int)
        rewards = states[:, 0] ** 2 + actions - (1 + actions) * rng.exponential(size=n_episodes)
        columns = {f"obs_{k}": x for k, x in enumerate(states.T)} | {"action": actions}
        columns |= {"episode": np.arange(n_episodes), "step": step, "reward": rewards}
        frames.append(pd.DataFrame(columns))
        states = np.sin(
            2 * states * np.roll(states, 1, axis=1) + states[:, ::-1] + actions[:, None]
        )
        states += 0.02 * rng.normal(size=states.shape)
    return pd.concat(frames)


@pytest.mark.slow
def test_networks_get_the_rewards_noise_too():
    pytest.importorskip("torch")
    found = ope.return_distribution(episodes(curved_frame(500, 0.5, seed=0)), coins(0.9))
    returns = np.sort(curved_frame(50_000, 0.9, seed=1).groupby("episode")["reward"].sum())
    assert (found.method, found.result.learner) == ("Model", "networks")
    assert is_near(found.cvar(0.1), returns[:5000].mean())
    assert covers(found.quantile(0.1), returns[4999])
    assert found.cvar(0.1).interval[1] < returns.mean() - returns.std()
