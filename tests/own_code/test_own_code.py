"""A user's own code is told apart by its place and content, and nothing runs that only a folder names."""

import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import cloudpickle
import gymnasium as gym
import pytest
from compare_cases import contents, read_csv
from gymnasium.envs.registration import WrapperSpec
from integration_cases import EXAMPLES

from d2d_gym import InputError, Scenario, compare
from d2d_gym.agents import ALGORITHMS, Settings, load_agent, registry
from d2d_gym.cli import main
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputWarning
from d2d_gym.evaluation import load_policy
from d2d_gym.evaluation.policies.specs import StoredSpec
from d2d_gym.own_code import Code, Packed, import_object, load_object
from d2d_gym.training import Run
from d2d_gym.training.progress import Progress

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.errors.InputWarning")
TASK = Scenario(n_users=30, n_steps=4, area=(0, 0, 100, 100))
TRAIN = (
    "train --scenario s.toml --steps 16 --n-envs 4 --validations 1 --validation-episodes 1 --test-episodes 0 "
    "--baselines= --workers 1 --quiet"
)
CEM = (EXAMPLES / "own_algorithm.py").read_text() + "\nimport config\nLinearAgent.mark = config.K\n"
ASK = "obs['action_mask'][:, {0}] * {0} * ([0, 1] * 15)"  # every other user asks for its k-th candidate, if it may
RULES = {
    "top": f"from config import K\ndef act(obs): return {ASK.format('K')}",
    "lazy": f"def act(obs):\n    import config\n    return {ASK.format('config.K')}",
    "package": f"def act(obs):\n    from lib.deep import K\n    return {ASK.format('K')}",
    "dynamic": f"import importlib\ndef act(obs):\n    k = importlib.import_module('config').K\n"
    f"    return {ASK.format('k')}",
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)
    monkeypatch.setattr("d2d_gym.evaluation.folder.report_files.write_report", lambda *_, **__: None)
    monkeypatch.setattr(registry, "_NAMED", set())
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text("n_steps = 4\nn_users = 30\n")


def write(folder, k, **files):
    helpers = {"config": f"K = {k}", "lib/deep": "from .deeper import K", "lib/deeper": f"K = {k}"}
    Path(folder, "lib").mkdir(parents=True, exist_ok=True)
    for name, text in (helpers | files).items():
        Path(folder, f"{name}.py").write_text(text)


def scores(policies, **options):
    result = compare(policies, range(2), **{"scenario": TASK, "workers": 1, "progress": False} | options)
    assert not result.failures
    return [result.values(label).mean() for label in result.labels]


def by_hand(k):
    env, rewards = D2DClusterEnv(TASK), []
    for seed in range(2):
        obs = env.reset(seed=seed)[0]
        for _ in range(TASK.n_steps):
            obs, reward, *_ = env.step(obs["action_mask"][:, k] * k * ([0, 1] * 15))
            rewards.append(reward)
    return pytest.approx(sum(rewards) / len(rewards))


def command(text):
    registry._NAMED.clear()  # as in a new process
    return main(text.split())


@pytest.mark.parametrize(("kind", "workers"), [*((kind, 1) for kind in RULES), ("package", 2)])
def test_files_of_one_name_each_get_their_own_helpers(kind, workers):
    for k in (0, 1):
        write(f"v{k}", k, rule=RULES[kind])
    Path("loky.py").write_text("raise SystemExit('a worker imported this')")
    assert by_hand(1) != 0
    assert scores({"a": "v0/rule.py:act", "b": "v1/rule.py:act"}, workers=workers) == [0, by_hand(1)]
    assert not {"rule", "config", "lib"} & set(sys.modules)


def test_an_edited_helper_counts_at_once_and_ends_a_folder():
    write("v", 0, rule=RULES["lazy"])
    assert scores(["v/rule.py:act"], out="out") == [0]
    write("v", 1)
    assert scores(["v/rule.py:act"]) == [by_hand(1)]
    with pytest.raises(InputError, match="other weights, options or code"):
        scores(["v/rule.py:act"], out="out")


def test_options_that_a_factory_keeps_in_a_global_stay_with_their_policy():
    write("v", 0, rule=RULES["top"] + "\ndef make(k):\n    global K\n    K = k\n    return act")
    assert scores(["v/rule.py:make:k=1", "v/rule.py:make:k=0"]) == [by_hand(1), 0]


def test_a_lazy_import_finds_its_helper_outside_a_comparison():
    write("v", 1, rule=RULES["package"])
    obs = D2DClusterEnv(TASK).reset(seed=0)[0]
    asked = obs["action_mask"][:, 1] * ([0, 1] * 15)
    assert load_policy("v/rule.py:act", TASK).act(obs, None).tolist() == asked.tolist()


def test_a_worker_without_the_files_gets_the_same_code():
    write("v", 7, rule="def k():\n    from lib.deep import K\n    return K")
    sent = cloudpickle.dumps(Packed(load_object("v/rule.py", "k", code := Code())[0], code))
    shutil.rmtree("v")
    worker = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()).copy()())"
    assert int(subprocess.check_output([sys.executable, "-c", worker], input=sent)) == 7


@pytest.mark.parametrize(
    "source",
    [
        "n = 0\ndef act(obs):\n    global n\n    n += 1\n    return {}",
        "def act(obs, *, seen=[]):\n    seen.append(1)\n    return {}",
        "class act:\n    seen = []\n    def predict(self, obs):\n        self.seen.append(1)\n        return {}",
        "def act(obs):\n    import config\n    config.K += 1\n    return {}",
    ],
)
def test_state_that_outlives_an_episode_is_pointed_out(source):
    write("v", 0, rule=source)
    with pytest.warns(InputWarning, match="'m' keeps state between episodes"):
        scores({"m": "v/rule.py:act"})


def test_runs_keep_their_own_algorithms_through_a_refusal_and_notice_an_edit(capsys):
    for k in (0, 1):
        write(f"v{k}", k, algo=CEM)
        assert command(f"{TRAIN} --algo v{k}/algo.py:CEM --seed {k} --out r{k}") == 0
    before = contents(Path("r0"))
    assert command(f"{TRAIN} --algo v1/algo.py:CEM --out r0") == 2
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        assert command("train --resume r0 --algo v1/algo.py:CEM --seed 5") == 2
    assert contents(Path("r0")) == before
    assert [load_agent(run).mark for run in ("r0", "r1")] == [0, 1]
    assert compare(["r0", "r1"], [0], workers=1, progress=False).labels == ["r0", "r1"]  # not one group
    write("v1", "1  # a comment changes nothing")
    assert load_agent("r1").mark == 1
    write("v1", 2)
    with pytest.warns(InputWarning, match="is not the code that trained r1"):
        assert load_agent("r1").mark == 2
    write("v1", "1 / 0")
    assert command("train --resume r1") == 2
    assert f"division by zero ({Path('v1/config.py').resolve()}, line 1)" in capsys.readouterr().err


def test_a_run_from_python_opens_on_the_command_line(monkeypatch):
    write("v", 3, algo=CEM)
    monkeypatch.syspath_prepend("v")
    with pytest.MonkeyPatch.context() as program:
        program.setitem(ALGORITHMS.maps[0], "cem", importlib.import_module("algo").CEM)
        settings = Settings(algo="cem", steps=16, n_envs=4, validations=1, validation_episodes=1)
        Run("r", TASK, settings).train(progress=False)
    del sys.modules["algo"], sys.modules["config"]
    assert command("train --resume r --steps 32 --test-episodes 0 --baselines= --quiet") == 0
    assert read_csv("r/progress.csv")[-1]["steps"] == "32"
    shutil.copytree("r", "sent")
    with pytest.raises(InputError, match="unknown algo 'cem'"):
        load_agent("sent")
    assert command("train --resume sent --algo v/algo.py:CEM") == 0
    assert load_agent("sent").mark == 3


@pytest.mark.parametrize("as_in_0_3_0", [False, True])
def test_stored_baselines_resume_but_run_no_code(as_in_0_3_0, capsys):
    write("v", 0, algo=CEM)
    assert command(f"{TRAIN} --algo v/algo.py:CEM --baselines c=ceea,c=ceea:w=0.1 --out r") == 0
    facts = json.loads(Path("r/run.json").read_text())
    if as_in_0_3_0:
        del facts["options"], facts["code"]
    Path("ppo.py").write_text("open('ran', 'w').close()")
    for spec in ("ppo.py:make:w=a/.safetensors", "ppo:make", "r/model.zip"):
        Path("r/run.json").write_text(json.dumps(facts).replace("ceea:w=0.1", spec))
        assert command("train --resume r --steps 32") == 2
        assert "name it again" in capsys.readouterr().err and not Path("ran").exists()
    Path("r/run.json").write_text(json.dumps(facts))
    assert command("train --resume r --test-episodes 1 --workers 1 --quiet") == 0
    assert {"c/0", "c/1"} < {row["policy"] for row in read_csv("r/comparison/episodes.csv")}


def test_a_stored_folder_that_is_gone_does_not_stand_for_a_zip_file():
    Path("model").mkdir()
    spec = StoredSpec("model")
    Path("model").rmdir()
    Path("model.zip").touch()
    with pytest.raises(InputError, match="may run code"):
        load_policy(spec, TASK)


def test_statistics_that_nobody_named_run_no_code():
    from d2d_gym.evaluation.policies.sb3.vec_envs import read_statistics

    class Creates:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    Path("vecnormalize.pkl").write_bytes(pickle.dumps(Creates()))
    with pytest.raises(InputError, match="If you trust the file, name it"):
        read_statistics("vecnormalize.pkl", named=False)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("name", "keywords"), [("FlattenObservation", {}), ("ClipReward", {"max_reward": 0})]
)
def test_train_refuses_an_id_with_wrappers(name, keywords, monkeypatch, capsys):
    wrappers = (WrapperSpec(name, f"gymnasium.wrappers:{name}", keywords),)
    spec = gym.envs.registration.EnvSpec("Mine-v0", D2DClusterEnv, additional_wrappers=wrappers)
    monkeypatch.setitem(gym.registry, "Mine-v0", spec)
    assert command(f"{TRAIN} --env Mine-v0 --out r") == 2
    assert f"has wrappers ({name})" in capsys.readouterr().err and not Path("r").exists()


def test_a_file_whose_name_is_no_identifier_loads(tmp_path):
    (file := tmp_path / "my-rule.py").write_text("class Rule:\n    margin = 3\n")
    assert import_object(str(file), "Rule.margin") == 3
