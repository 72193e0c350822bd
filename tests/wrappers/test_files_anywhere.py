"""Every way into the environment also leads into D2DFiles-v0, and what cannot apply is refused."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from made_up_town import town
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ImageColor

from d2d_gym import PRESETS, InputError, Scenario, TraceMobility, compare
from d2d_gym.agents import load_agent
from d2d_gym.baselines import make_policy
from d2d_gym.benchmarking import Method
from d2d_gym.benchmarking.methods import method_of
from d2d_gym.bound import upper_bound
from d2d_gym.cli import main
from d2d_gym.evaluation import load_comparison, load_policy
from d2d_gym.render import drawing
from d2d_gym.render.scene import read_scene
from d2d_gym.training.usage import Usage
from d2d_gym.wrappers import PerUser
from d2d_gym.wrappers.credit import CREDITS

ID, N, STEPS = "D2DFiles-v0", 70, 4
SHORT = {"n_users": N, "n_steps": STEPS, "files_per_s": 0.6}
TASK = PRESETS[ID].replace(**SHORT)
ACTION = np.arange(N) % 2


def episode(seed, **changes):
    """The rewards and infos of a single environment under ACTION."""
    env = gym.make(ID, **SHORT | changes)
    env.reset(seed=seed)
    steps = [env.step(ACTION) for _ in range(STEPS)]
    assert all(step[0] in env.observation_space for step in steps)
    assert sum(len(step[4]["files"]) for step in steps) and any(step[1] for step in steps)
    return [step[1] for step in steps], [step[4] for step in steps]


def played(name, seed):
    env, policy = gym.make(ID, action_mode="assignment", **SHORT).unwrapped, make_policy(name)
    env.reset(seed=seed)
    return [env.step(policy.assign(env.snapshot()))[1] for _ in range(STEPS)]


@pytest.fixture
def short_file(tmp_path):
    (tmp_path / "short.toml").write_text("".join(f"{key} = {value}\n" for key, value in SHORT.items()))
    return str(tmp_path / "short.toml")


@pytest.mark.parametrize("action_mode", ["candidates", "assignment", "scores"])
def test_gymnasium_accepts_it(action_mode):
    check_env(gym.make(ID, action_mode=action_mode, **SHORT).unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [
        *(
            (kind, mode)
            for kind in ("vector_entry_point", "sync")
            for mode in ("NextStep", "SameStep", "Disabled")
        ),
        ("async", "NextStep"),
    ],
)
def test_a_batch_gives_the_episodes_of_single_environments(kind, mode):
    options = {"autoreset_mode": gym.vector.AutoresetMode(mode)}
    if kind != "vector_entry_point":
        options = {"vector_kwargs": options | ({"context": "spawn"} if kind == "async" else {})}
    envs, seed = gym.make_vec(ID, 2, kind, **options, **SHORT), 1
    envs.reset(seed=0)
    for _ in range(2):
        for reward, info in zip(*episode(seed), strict=True):
            _, rewards, _, _, infos = envs.step(np.tile(ACTION, (2, 1)))
            results = infos.get("final_info", infos)
            assert rewards[1] == reward and results["files"][1] == info["files"]
            assert_array_equal(results["waited_s"][1], info["waited_s"])
        if mode == "NextStep":
            _, rewards, _, _, infos = envs.step(np.tile(ACTION, (2, 1)))
            assert not rewards.any() and not np.any(infos.get("_files"))
        elif mode == "Disabled":
            infos = envs.reset(options={"reset_mask": np.ones(2, bool)})[1]
        seed = int(infos["episode_seed"][1])
    envs.close()


@pytest.mark.parametrize("credit", [credit for credit in CREDITS if credit != "difference"])
def test_per_user_rewards_add_up_to_the_networks(credit):
    users = PerUser(gym.make_vec(ID, 1, **SHORT), credit=credit)
    assert users.reset(seed=3)[0] in users.observation_space
    assert sum(users.step(ACTION)[1].mean() for _ in range(STEPS)) == pytest.approx(sum(episode(3)[0]))


def test_difference_credit_is_the_reward_less_that_without_the_link():
    users = PerUser(gym.make_vec(ID, 1, **SHORT), credit="difference", defer_charges=False)
    env = gym.make(ID, action_mode="assignment", **SHORT).unwrapped
    users.reset(seed=3)
    env.reset(seed=3)
    for info in episode(3)[1]:
        before, reward, expected = pickle.dumps(env), env.step(info["head"])[1], np.zeros(N)
        for i in np.flatnonzero(info["head"] != np.arange(N)):
            expected[i] = reward - pickle.loads(before).step(np.where(np.arange(N) == i, i, info["head"]))[1]
        assert_allclose(users.step(ACTION)[1], N * expected, atol=1e-7)
    assert expected.any()


def test_sb3():
    pytest.importorskip("stable_baselines3")
    from d2d_gym.wrappers.sb3 import SB3VecEnv

    venv = SB3VecEnv(gym.make_vec(ID, 2, **SHORT))
    venv.seed(0)
    venv.reset()
    assert venv.env_method("snapshot", truth=True)[1].in_session.any()
    for reward, info in zip(*episode(1), strict=True):
        _, rewards, dones, infos = venv.step(np.tile(ACTION, (2, 1)))
        assert rewards[1] == np.float32(reward) and infos[1]["files"] == info["files"]
    assert dones.all()


# PettingZoo's own test gives both warnings.
@pytest.mark.filterwarnings("ignore:The old environment creation API", "ignore:reset ignores the option")
def test_pettingzoo_tells_each_agent_its_own_waiting():
    pytest.importorskip("pettingzoo")
    from pettingzoo.test import parallel_api_test

    from d2d_gym.wrappers.multiagent import D2DParallelEnv

    parallel_api_test(env := D2DParallelEnv(ID, **SHORT), num_cycles=STEPS + 1)
    first = env.reset(seed=3)[1]
    for reward, info in zip(*episode(3), strict=True):
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, ACTION, strict=True)))
        assert (
            sum(rewards.values()) == pytest.approx(reward)
            and infos["user_0"].keys() == first["user_0"].keys()
        )
        for key in ("waited_s", "direct_waited_s"):
            assert [own[key] for own in infos.values()] == info[key].tolist()
    assert env.snapshot(truth=True).in_session.any()


def test_minari(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from d2d_gym.offline import export_dataset, export_per_user

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_dataset("ecore", "d2d/files-v0", [5], env_id=ID, **SHORT)
    dataset = minari.load_dataset("d2d/files-v0")
    env = dataset.recover_environment()
    env.reset(seed=5)
    replayed = [env.step(action)[1] for action in dataset[0].actions]
    assert replayed == dataset[0].rewards.tolist() == played("ecore", 5)
    assert dataset[0].infos["waited_s"].shape == (STEPS + 1, N)
    assert export_per_user("backlog", "d2d/users-v0", [5], env_id=ID, **SHORT).total_steps == N * STEPS


@pytest.mark.parametrize("name", ["rsrp", "backlog", "rollout"])
def test_predict_is_refused_where_a_rule_needs_more_than_the_observation(name):
    env = gym.make(ID, **SHORT)
    with pytest.raises(InputError, match="an observation lacks.*assign"):
        make_policy(name, env).predict(env.reset(seed=2)[0])


@pytest.mark.parametrize("name", ["ecore", "ceea"])
def test_a_rules_predict_plays_as_its_assign(name):
    env = gym.make(ID, action_mode="assignment", **SHORT)
    policy, observation = make_policy(name, env), env.reset(seed=2)[0]
    for expected in played(name, 2):
        observation, reward, *_ = env.step(policy.predict(observation)[0])
        assert reward == expected


def test_a_pickle_goes_on_mid_episode():
    env = gym.make(ID, **SHORT)
    env.reset(seed=0)
    env.step(ACTION)
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(STEPS - 1):
        assert data_equivalence(copy.step(ACTION), env.step(ACTION), exact=True)


def between_phones(position_m, *_):
    return -40 - 30 * np.log10(3 + np.linalg.norm(position_m[:, None] - position_m, axis=2))


def test_own_gains_and_a_radio_map():
    assert episode(0, d2d_gains=between_phones)[0] != episode(0)[0] != episode(0, radio_map=town())[0]


def test_a_trace_whose_users_leave():
    xy_m = np.random.default_rng(0).uniform(-200, 200, (1, N, 2)).repeat(STEPS + 1, axis=0)
    xy_m[2:, : N // 2] = np.nan
    _, infos = episode(0, mobility=TraceMobility(xy_m, interval_s=1, place="keep"))
    files = np.concatenate([np.asarray(info["files"]) for info in infos])
    assert files["arrived_s"][files["user"] < N // 2].max() < 2 < files["arrived_s"].max()


def test_a_scenario_file_holds_the_whole_task_and_is_checked(tmp_path, capsys):
    assert main(["scenario", "--env", ID, "--out", str(path := tmp_path / "task.toml")]) == 0
    assert "[files]" in path.read_text("utf-8") and "[delays]" in path.read_text("utf-8")
    assert gym.make("D2DCluster-v0", scenario=path).unwrapped.scenario == PRESETS[ID]
    assert main(["scenario", "--check", str(path), "--users", "40"]) == 0
    said = capsys.readouterr().out
    assert "0.2/0.02 files of 0.5 MB a second" in said and "1 step(s) late and 2 dB off" in said


def test_a_picture_shows_who_waits(monkeypatch):
    texts, write = [], drawing.Pen.text
    monkeypatch.setattr(drawing.Pen, "text", lambda *given: texts.append(given[2]) or write(*given))
    env = gym.make(ID, render_mode="rgb_array", **SHORT).unwrapped
    env.reset(seed=0)

    def halo_pixels():
        return (env.render()[: drawing.HEIGHT] == ImageColor.getrgb(drawing.WAITING_COLOUR)).all(axis=2).sum()

    assert halo_pixels() == 0
    saved = np.mean([env.step(ACTION)[4]["reward_waiting"] for _ in range(STEPS)])
    queued = env.snapshot().files.backlog.queued_bits.sum(axis=0)
    assert list(read_scene(env.simulator, 0).waiting) == np.flatnonzero(queued).tolist() != []
    assert halo_pixels() > 50 * np.count_nonzero(queued)
    assert any(f"waiting time saved {round(100 * saved)} %" in text for text in texts)


@pytest.mark.parametrize("algo", [None, "dcg", "ppo-graph"])
def test_train_runs(algo, short_file, tmp_path):
    pytest.importorskip("stable_baselines3")
    command = f"train --env {ID} --steps 8 --n-envs 2 --validation-episodes 1 --test-episodes 1 --workers 1"
    command += f" --baselines none --algo {algo}" * bool(algo)
    assert main([*command.split(), "--scenario", short_file, "--out", str(tmp_path / "run")]) == 0
    assert load_agent(tmp_path / "run").algo == (algo or "ppo-mlp")
    result = load_comparison(tmp_path / "run" / "comparison")
    assert not result.failures and result.labels[-1] == ("none" if algo else "backlog")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"compare --env {ID} --policies none --bound", "the bound does not apply to file_traffic"),
        (f"compare --env {ID} --policies pretrained", "no shipped agent is trained for file_traffic"),
        (f"benchmark --policies none --tasks {ID}", f"use compare for {ID}"),
        (f"train --env {ID} --algo ppo", "use --algo ppo-mlp"),
        (f"train --env {ID} --algo pairs", "use --algo ppo-mlp"),
        ("train --env D2DUrban-v0 --scenario slow.toml --algo pairs", "link_setup_steps"),
        ("reproduce --scenario slow.toml", "file_traffic or delays"),
    ],
)
def test_what_cannot_apply_is_refused(command, cause, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow.toml").write_text("link_setup_steps = 1")
    assert main([*command.split(), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "field", ["report_delay_steps", "report_noise_db", "link_setup_steps", "head_standby_w"]
)
def test_the_bound_is_refused_under_each_delay(field):
    with pytest.raises(InputError, match=field):
        upper_bound(Scenario(**{field: 1}), 0)


class Seer:
    reads_truth = True

    def assign(self, snapshot):
        assert snapshot.in_session.any()
        return np.arange(N)


def test_the_truth_is_of_the_track_simulator():
    assert not compare([Seer()], [0], scenario=TASK, workers=1, progress=False).failures
    assert method_of([(Seer, load_policy(Seer, TASK))], TASK, Method()).track == "simulator"
    env, usage = gym.make(ID, **SHORT).unwrapped, Usage()
    with usage.watching():
        env.reset(seed=0)
        env.step(ACTION)
        assert not usage.simulator
        env.snapshot(truth=True)
    assert usage.simulator
