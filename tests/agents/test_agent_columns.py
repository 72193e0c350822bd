"""Stored weights find their observation columns by name, or are refused."""

import json

import numpy as np
import pytest
from compare_cases import SMALL
from places import STORED
from safetensors.numpy import save_file

from d2d_gym import Scenario
from d2d_gym.agents import Settings, columns, load_agent
from d2d_gym.agents.general.trainer import GeneralTrainer
from d2d_gym.agents.storage import read_checkpoint, save_checkpoint
from d2d_gym.env.observation import feature
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError

TODAY = columns.layout_of(Scenario())


@pytest.fixture(scope="module")
def observation():
    return D2DClusterEnv().reset(seed=5)[0]


def declare(monkeypatch, observation, layout):
    """Let the environment declare other columns, and return the observation as it would then show it."""
    monkeypatch.setattr(columns, "column", lambda key, name: list(layout[key]).index(name))
    monkeypatch.setattr(columns, "column_scale", lambda key, name: layout[key][name])

    def shown(key, name, scale):
        x = (
            feature(observation, key, name)
            if name in TODAY[key]
            else np.full(observation[key].shape[:-1], 0.7)
        )
        return (x / (scale + abs(x)) if scale else x).astype(np.float32)

    arrays = {key: [shown(key, *each) for each in scales.items()] for key, scales in layout.items()}
    return observation | {key: np.stack(each, axis=-1) for key, each in arrays.items()}


LAYOUTS = {
    "planted first": {key: {"planted": 1.0} | scales for key, scales in TODAY.items()},
    "planted last": {key: scales | {"planted": 1.0} for key, scales in TODAY.items()},
    "reversed": {key: dict(reversed(scales.items())) for key, scales in TODAY.items()},
    "rescaled": {key: {name: s and 3 * s for name, s in scales.items()} for key, scales in TODAY.items()},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_shipped_agent_acts_the_same_on_other_columns(layout, observation, monkeypatch):
    def judged(observation):
        agent = load_agent()
        inputs = agent.look({key: value[None] for key, value in observation.items()}).inputs
        return agent.predict(observation)[0], inputs.user

    action, inputs = judged(observation)
    again, inputs_again = judged(declare(monkeypatch, observation, LAYOUTS[layout]))
    assert action.any() and (again == action).all()
    assert inputs_again == pytest.approx(inputs, abs=1e-3)


def test_a_column_that_is_gone_is_named(observation, monkeypatch):
    users = {name: scale for name, scale in TODAY["users"].items() if name != "phi_dl"}
    declare(monkeypatch, observation, TODAY | {"users": users})
    with pytest.raises(InputError, match="'phi_dl' of users"):
        load_agent()


def test_a_new_checkpoint_records_its_columns_and_one_with_others_is_refused(tmp_path):
    path = tmp_path / "x.safetensors"
    released = load_agent(STORED / "run-v1")
    save_checkpoint(path, released, {})
    assert load_agent(path).fingerprint == released.fingerprint
    tensors, facts = read_checkpoint(path)
    assert facts["config"]["columns"]["users"]["allowance_w"] == 0.005
    facts["config"]["columns"] = LAYOUTS["planted first"]
    save_file(tensors, path, {"d2d-gym": json.dumps(facts)})
    with pytest.raises(InputError, match="differ in planted"):
        load_agent(path)


@pytest.mark.parametrize("algo", ["ppo-mlp", "ppo-graph"])
def test_a_general_agent_passes_over_later_columns_and_refuses_moved_ones(
    algo, observation, tmp_path, monkeypatch
):
    path = tmp_path / "x.safetensors"
    save_checkpoint(path, GeneralTrainer(SMALL, Settings(algo=algo, n_envs=1)).agent(), {})
    action = load_agent(path).predict(observation)[0]
    wider = declare(monkeypatch, observation, LAYOUTS["planted last"])
    assert (load_agent(path).predict(wider)[0] == action).all()
    for layout in ("planted first", "reversed", "rescaled"):
        declare(monkeypatch, observation, LAYOUTS[layout])
        with pytest.raises(InputError, match="read 'x_m' as column 0"):
            load_agent(path)
