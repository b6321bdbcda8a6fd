import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import ope
from factored_envs import check_env, from_pettingzoo

pettingzoo = pytest.importorskip("pettingzoo")

PAY = {"zed": 1.0, "amy": 10.0, "bob": 100.0}  # not in the order of the alphabet


class Shifts(pettingzoo.ParallelEnv):
    """Each agent sees the time, and earns its pay times its action while it is on its shift.

    zed works steps 0 to 2, and is then cut short. amy quits after step 0 if she takes action 1, and
    else after step 1. bob joins for step 2. Every dict is in another order than `possible_agents`.
    """

    def __init__(self, masks=None, shared=False, last="truncated"):
        self.possible_agents = list(PAY)
        self.metadata = {"name": "shifts"}
        self.masks, self.shared, self.last = masks, shared, last

    def observation_space(self, agent):
        time = spaces.Discrete(4)
        if self.masks == "obs":
            return spaces.Dict(observation=time, action_mask=spaces.MultiBinary(2))
        return time

    def action_space(self, agent):
        return spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.time, self.agents = 0, ["amy", "zed"]
        return self.show(self.agents)

    def step(self, actions):
        assert set(actions) == set(self.agents)
        self.time += 1
        rewards = {agent: PAY[agent] * actions[agent] for agent in self.agents}
        if self.shared:
            rewards = dict.fromkeys(rewards, sum(rewards.values()))
        ends = dict.fromkeys(self.agents, self.time == 3)
        quits = {"amy": self.time == 2 or actions["amy"] == 1} if "amy" in actions else {}
        terminations = dict.fromkeys(ends, False) | (ends if self.last == "terminated" else {})
        truncations = ends if self.last == "truncated" else dict.fromkeys(ends, False)
        seen = ["bob"] * (self.time == 2) + self.agents
        self.agents = [agent for agent in seen if not (ends.get(agent) or quits.get(agent))]
        observations, infos = self.show(seen)
        return observations, rewards | {"common": 1e6}, terminations | quits, truncations, infos

    def show(self, agents):
        """With masks, zed may not work at time 1."""
        observations, infos = {}, {}
        for agent in agents:
            mask = np.array([1, (agent, self.time) != ("zed", 1)], np.int8)
            with_mask = {"observation": self.time, "action_mask": mask}
            observations[agent] = with_mask if self.masks == "obs" else self.time
            infos[agent] = {"action_mask": mask} if self.masks == "info" else {}
        return observations, infos


def working(*chances):
    return ope.FactoredPolicy([[1 - chance, chance] for chance in chances])


def test_agents_that_leave_and_join_are_paid_and_shown_in_their_own_places():
    env = from_pettingzoo(Shifts())
    check_env(env, n_steps=30)
    log = ope.collect(env, working(1, 1, 1), 1)
    assert log.factors == ("zed", "amy", "bob")
    assert log.sub_rewards.tolist() == [[1, 10, 0], [1, 0, 0], [1, 0, 100]]
    assert log.rewards.tolist() == [11, 1, 101]
    assert [view.tolist() for view in log.abstractions] == [[0, 1, 2], [0, 4, 4], [4, 4, 2]]
    assert log.obs["present"].tolist() == [[1, 1, 0], [1, 0, 0], [1, 0, 1]]
    assert log.obs["amy"].tolist() == [0, 0, 0]
    assert log.masks is None


@pytest.mark.parametrize(("last", "final"), [("truncated", [3, 4, 3]), ("terminated", [4, 4, 4])])
def test_the_episode_ends_as_its_last_agents_do(last, final):
    env = from_pettingzoo(Shifts(last=last))
    log = ope.collect(env, working(1, 1, 1), 1)
    assert (log.truncated[0], log.terminated[0]) == (last == "truncated", last == "terminated")
    assert np.ravel(log.final_abstractions).tolist() == final


@pytest.mark.slow
def test_estimates_from_a_saved_log_find_the_value_worked_out_by_hand(tmp_path):
    env = from_pettingzoo(Shifts())
    ope.collect(env, ope.UniformPolicy(env.action_space), 600, seed=0).save(tmp_path / "a.parquet")
    result = ope.evaluate(ope.load(tmp_path / "a.parquet"), working(0.8, 0.3, 0.6))
    truth = 3 * 0.8 * 1 + (0.3 + 0.7 * 0.3) * 10 + 0.6 * 100
    for name in ("PDIS", "DecPDIS"):
        assert abs(result[name].value - truth) < 4 * result[name].stderr
    assert result["DM"].value == pytest.approx(truth, rel=0.01)  # nothing but the policy is random


@pytest.mark.parametrize("place", ["obs", "info"])
def test_masks_are_passed_on_and_leave_absent_agents_free(place):
    env = from_pettingzoo(Shifts(masks=place))
    check_env(env, n_steps=30)
    envs = gym.vector.SyncVectorEnv([lambda: from_pettingzoo(Shifts(masks=place))] * 2)
    for source in (env, envs):
        log = ope.collect(source, ope.UniformPolicy(env.action_space), 20, seed=0)
        forbidden = np.outer(log.row_steps == 1, [0, 1, 0, 0, 0, 0])
        np.testing.assert_array_equal(log.masks, 1 - forbidden)
        assert not log.actions[log.row_steps == 1, 0].any()
        np.testing.assert_array_equal(log.abstractions[0], log.row_steps)


def test_a_rule_that_reads_the_observed_masks_has_an_action_for_absent_agents():
    def hardest_work(obs):
        return {agent: np.flatnonzero(obs[agent]["action_mask"])[-1] for agent in PAY}

    log = ope.collect(from_pettingzoo(Shifts(masks="obs")), hardest_work, 1)
    assert log.rewards.tolist() == [11, 0, 101]


def test_a_team_reward_counts_once_however_many_agents_are_left():
    log = ope.collect(from_pettingzoo(Shifts(shared=True), team_reward=True), working(1, 1, 1), 1)
    assert log.rewards.tolist() == [11, 1, 101]
    assert log.sub_rewards is None
    with pytest.raises(ValueError, match=r"one step paid \{'zed': 1.0, 'amy': 10.0"):
        ope.collect(from_pettingzoo(Shifts(), team_reward=True), working(1, 1, 1), 1)


def test_rewards_that_look_shared_are_not_added_up_silently():
    with pytest.warns(UserWarning, match="team_reward=True") as caught:
        log = ope.collect(from_pettingzoo(Shifts(shared=True)), working(1, 1, 1), 3)
    assert len(caught) == 1
    assert log.rewards[:3].tolist() == [22, 1, 202]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ope.collect(from_pettingzoo(Shifts(shared=True), team_reward=False), working(1, 1, 1), 1)
        ope.collect(from_pettingzoo(Shifts()), working(0.5, 0.5, 0.5), 20, seed=0)


class Pair(pettingzoo.ParallelEnv):
    """Two agents act once, and each is paid the sum of its action."""

    def __init__(self, first, second, names=("a", "b")):
        self.possible_agents = list(names)
        self.spaces = dict(zip(names, (first, second), strict=True))
        self.metadata = {"name": "pair"}

    def observation_space(self, agent):
        return spaces.Box(1, 2, (2,))

    def action_space(self, agent):
        return self.spaces[agent]

    def reset(self, seed=None, options=None):
        self.agents = list(self.spaces)
        return self.each(np.full(2, 1.5, np.float32)), self.each({})

    def step(self, actions):
        assert all(actions[agent] in space for agent, space in self.spaces.items())
        self.agents, self.sent = [], actions
        rewards = {agent: np.sum(action) for agent, action in actions.items()}
        return {}, rewards, self.each(True), self.each(False), self.each({})

    def each(self, value):
        return dict.fromkeys(self.spaces, value)


@pytest.mark.parametrize(
    ("first", "second", "action", "names"),
    [
        (spaces.Discrete(2, start=-1), spaces.Discrete(3, start=5), [-1, 7], ("a", "b")),
        (spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(1), [0, 2, 1], ("a_0", "a_1", "b")),
        (spaces.Box(0, 1, (1,)), spaces.Box(-2, 2, (2,)), [0.5, -2, 1], ("a", "b_0", "b_1")),
    ],
)
def test_each_agent_gets_its_action_in_its_own_space(first, second, action, names):
    game = Pair(first, second)
    env = from_pettingzoo(game)
    assert env.factor_names == names
    assert env.reset()[1]["state_abstractions"].tolist() == [[1.5, 1.5, 0]] * len(names)
    obs, reward, terminated, _, info = env.step(np.array(action))
    assert np.hstack([game.sent["a"], game.sent["b"]]).tolist() == action
    assert (reward, terminated, "sub_rewards" in info) == (sum(action), True, len(names) == 2)
    assert obs in env.observation_space
    assert info["state_abstractions"].tolist() == [[0, 0, 1]] * len(names)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.array(action))


def test_pettingzoos_own_game_pays_as_it_does_by_itself():
    rps = pytest.importorskip("pettingzoo.classic.rps.rps", exc_type=ImportError)
    env = from_pettingzoo(rps.parallel_env(max_cycles=5))
    log = ope.collect(env, ope.UniformPolicy(env.action_space), 4, seed=0)
    assert (log.factors, log.lengths.tolist()) == (("player_0", "player_1"), [5] * 4)
    first_wins = np.array([0, 1, -1])[(log.actions[:, 0] - log.actions[:, 1]) % 3]
    np.testing.assert_array_equal(log.sub_rewards, np.outer(first_wins, [1, -1]))
    with pytest.raises(ValueError, match="take turns"):
        from_pettingzoo(rps.env())


def test_a_particle_game_is_logged_as_it_runs_by_itself():
    mpe = pytest.importorskip("mpe2.simple_speaker_listener.simple_speaker_listener")
    game, env = mpe.parallel_env(), from_pettingzoo(mpe.parallel_env(), team_reward=True)
    game.reset(seed=3)
    env.reset(seed=3)
    for step in range(25):
        word, move = step % 3, step % 5
        observations, rewards, *_ = game.step({"listener_0": move, "speaker_0": word})
        obs, reward, terminated, truncated, info = env.step(np.array([word, move]))
        assert (reward, terminated, truncated) == (rewards["speaker_0"], False, step == 24)
        np.testing.assert_array_equal(obs["listener_0"], observations["listener_0"])
        np.testing.assert_array_equal(info["state_abstractions"][0, :3], observations["speaker_0"])


TWO = spaces.Discrete(2)


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (gym.make("CartPole-v1"), "Give a PettingZoo ParallelEnv"),
        (pettingzoo.ParallelEnv(), "has no possible_agents"),
        (Pair(TWO, TWO, names=(1, "1")), "different, non-empty names"),
        (Pair(TWO, TWO, names=("a", "present")), "other than 'present'"),
        (Pair(TWO, spaces.Box(0, 1)), "all actions are discrete, or all continuous"),
        (Pair(TWO, spaces.Dict(x=TWO)), "Agent 'b' has the action space Dict"),
    ],
)
def test_what_has_no_factors_is_refused(game, message):
    with pytest.raises(ValueError, match=message):
        from_pettingzoo(game)


def test_a_game_that_breaks_its_own_word_is_refused():
    unlisted = Shifts()
    unlisted.possible_agents = ["zed", "amy"]
    with pytest.raises(ValueError, match="'bob' is in the game, but not in its possible_agents"):
        ope.collect(from_pettingzoo(unlisted), working(1, 1), 1)

    late = Shifts()
    env = from_pettingzoo(late)
    late.masks = "info"
    with pytest.raises(ValueError, match="Give masks from the reset on"):
        env.reset()

    too_small = Shifts()
    too_small.observation_space = lambda agent: TWO
    with pytest.raises(ValueError, match=r"observed 2, which is not in Discrete\(2\)"):
        ope.collect(from_pettingzoo(too_small), working(1, 1, 1), 1)
