"""Everything that may be given as a policy."""

import functools
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from compare_cases import SMALL, direct, metrics, run
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from d2d_gym import InputError
from d2d_gym.baselines.ecore import ECORE
from d2d_gym.evaluation import PolicyFailedWarning, load_policy, parse_policies
from d2d_gym.evaluation.policies.fingerprint import fingerprint


def heads(snapshot, convert=np.asarray):
    return convert(ECORE().assign(snapshot))


def members_only(snapshot):
    return {i: j for i, j in enumerate(heads(snapshot)) if i != j}


def second_half_asks(obs):
    return (np.arange(12) >= 6) * obs["action_mask"][:, 1]


def replayed(decide, seed, wrap=lambda env: env, **options):
    env = wrap(gym.make("D2DCluster-v0", scenario=SMALL, **options))
    observation, total = env.reset(seed=seed)[0], 0
    for _ in range(SMALL.n_steps):
        observation, reward, *_ = env.step(decide(observation, env.unwrapped))
        total += reward
    return total / SMALL.n_steps


@pytest.mark.parametrize(
    "spec",
    [
        ECORE,
        ECORE(),
        ECORE().assign,
        heads,
        members_only,
        lambda: heads,
        lambda s: (heads(s), None),
        lambda s: heads(s)[None],
        lambda snapshot, obs: heads(snapshot),
        functools.partial(heads, convert=list),
        functools.partial(heads, convert=torch.tensor),
        functools.partial(heads, convert=np.float32),
        "d2d_gym.baselines.ecore:ECORE",
        f"{__file__}:members_only",
    ],
)
def test_every_form_of_one_policy_gives_its_results(spec):
    result = run({"named": "ecore", "other": spec})
    assert metrics(result, "other") == metrics(result, "named")


def test_a_function_of_the_observation_acts_on_candidates():
    class Model:
        def predict(self, observation):
            return second_half_asks(observation)

    result = run([second_half_asks, lambda obs, snapshot: second_half_asks(obs), Model()], [4])
    expected = replayed(lambda obs, env: second_half_asks(obs), 4)
    assert result.policies == ["second_half_asks", "lambda", "Model"]
    assert [row["score"] for row in result.episodes] == pytest.approx([expected] * 3) and expected != 0


def test_a_stateful_policy_starts_each_episode_afresh_and_is_left_untouched():
    class Tiring:
        calls = 0

        def __call__(self, snapshot):
            self.calls += 1
            return heads(snapshot) if self.calls <= 4 else direct(snapshot)

    policy = Tiring()
    assert metrics(run([policy], [0, 1]))[1] == metrics(run([policy], [1]))[0]
    assert policy.calls == 0


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda s: None, "returned None"),
        (lambda s: [0, 1], r"shape \(12,\)"),
        (lambda s: np.full(12, 0.5), "integers"),
        (lambda s: {12: 0}, "user 12"),
        (lambda o: o["users"], "name the parameter obs"),
    ],
)
def test_a_wrong_answer_is_explained(policy, message):
    with pytest.warns(PolicyFailedWarning, match=message):
        assert run([policy], [0]).episodes == []


def test_what_cannot_be_pickled_runs_in_this_process_only():
    lock = threading.Lock()
    policy = lambda snapshot: lock and direct(snapshot)  # noqa: E731
    with pytest.raises(InputError, match="workers=1"):
        run([policy], workers=2)
    assert len(run([policy]).episodes) == 3


def test_policy_lists_keep_options_and_labels_apart(tmp_path):
    (folder := tmp_path / "lr=0.1").mkdir()
    assert parse_policies(
        f"ceea:w=0.5,ledger=literal, x=ecore,cs:a=1,m=my.code:act,{folder}", "w=0.1 ILP=ilp-energy:w=0.1"
    ) == {
        "ceea:w=0.5,ledger=literal": "ceea:w=0.5,ledger=literal",
        "x": "ecore",
        "cs:a=1": "cs:a=1",
        "m": "my.code:act",
        str(folder): str(folder),
        "w=0.1 ILP": "ilp-energy:w=0.1",
    }


@pytest.mark.parametrize(
    ("algorithm", "mode", "flat"),
    [(PPO, "candidates", False), ("MaskablePPO", "assignment", False), (A2C, "candidates", True)],
)
def test_sb3_models_and_their_zip_files_act_as_they_predict(algorithm, mode, flat, tmp_path):
    if maskable := algorithm == "MaskablePPO":
        algorithm = pytest.importorskip("sb3_contrib").MaskablePPO
    wrap = gym.wrappers.FlattenObservation if flat else lambda env: env
    env = wrap(gym.make("D2DCluster-v0", scenario=SMALL, action_mode=mode))
    model = algorithm("MlpPolicy" if flat else "MultiInputPolicy", env, seed=0)
    bias = model.policy.action_net.bias.data.view(12, -1)
    bias[range(6), range(6) if mode == "assignment" else 0] += 5  # half stay direct, so that requests hold
    model.save(tmp_path / "model.zip")

    def decide(observation, env):
        masks = {"action_masks": env.action_masks()} if maskable else {}
        return model.predict(observation, deterministic=True, **masks)[0]

    expected = replayed(decide, 2, wrap, action_mode=mode)
    result = run([model, tmp_path / "model.zip"], [2])
    assert [row["score"] for row in result.episodes] == pytest.approx([expected] * 2) and expected != 0
    assert model.get_env() is not None
    with pytest.raises(InputError, match="made for 12 users"):
        load_policy(model, SMALL.replace(n_users=13))


def test_a_models_normalisation_is_applied_and_its_fingerprint_follows_its_weights():
    venv = VecNormalize(
        DummyVecEnv([lambda: gym.make("D2DCluster-v0", scenario=SMALL)]), norm_obs_keys=["users"]
    )
    model = PPO("MultiInputPolicy", venv, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    before = load_policy(model, SMALL).fingerprint
    expected = replayed(lambda obs, env: model.predict(venv.normalize_obs(obs), deterministic=True)[0], 1)
    assert run([model], [1]).episodes[0]["score"] == pytest.approx(expected)
    assert load_policy(model, SMALL).fingerprint == before
    model.policy.action_net.bias.data[0] += 1e-3
    assert load_policy(model, SMALL).fingerprint != before


def test_a_foreign_zip_file_is_refused(tmp_path):
    (tmp_path / "photos.zip").write_text("no archive")
    with pytest.raises(InputError, match="not a model saved by"):
        load_policy(tmp_path / "photos.zip", SMALL)


def test_a_fingerprint_follows_code_closures_and_globals_but_not_comments():
    def built(source):
        exec(source, names := {"__name__": "__main__"})
        return fingerprint(names["act"])

    source = "LIMIT = {1, 2}\ndef helper(s): return LIMIT\ndef act(s, k=3): return [helper(s) * 4 for _ in s]"
    assert built(source) == built(f"# a note\n{source}")
    changes = [("1, 2", "1, 5"), ("k=3", "k=5"), ("* 4", "* 5"), ("return LIMIT", "return -LIMIT")]
    assert len({built(source), *(built(source.replace(*change)) for change in changes)}) == 5
    closure = lambda weights: lambda s: weights  # noqa: E731
    assert (
        fingerprint(closure(np.ones(3)))
        == fingerprint(closure(np.ones(3)))
        != fingerprint(closure(np.zeros(3)))
    )
