"""The shipped reference scores: complete, still true, and the source of the manual's tables."""

import re
import shlex

import numpy as np
import pytest
from places import ROOT

from benchmarks import reference_scores, result_tables
from d2d_gym import InputError, __version__, benchmark
from d2d_gym.baselines import POLICIES
from d2d_gym.baselines.ceea import CEEa
from d2d_gym.benchmarking import references, shipped_references
from d2d_gym.benchmarking.replay import check_references
from d2d_gym.benchmarking.rules import BUDGETS, TASKS
from d2d_gym.scenario import PRESETS

CLUSTER, CAPACITY, URBAN = TASKS


@pytest.mark.parametrize("task", TASKS)
def test_every_reference_that_can_be_played_gives_its_stored_scores(task):
    stored = shipped_references(task)
    playable = [label for label, row in stored.rows.items() if row.policy]
    assert {*POLICIES, "pretrained"} - set(playable) == {"backlog", "rollout"}  # these are for files
    # On the urban task a majority must agree, since another processor's rounding can tip one episode.
    assert check_references(stored, playable, (0, 50, 99) if task == URBAN else (99,)) < 1e-3


@pytest.mark.parametrize("task", TASKS)
def test_each_row_states_its_method_and_its_command(task):
    rows = shipped_references(task).rows
    assert all(None not in row.method and row.commands for row in rows.values())
    learners = {label: row for label, row in rows.items() if not row.policy}
    assert learners.keys() == reference_scores.LEARNERS[task].keys()
    for label, row in learners.items():
        assert row.scores.shape == row.untrained.shape == (3, 100) and row.method.steps <= BUDGETS["full"]
        assert f"--env {task} {reference_scores.LEARNERS[task][label]} --seeds 0,1,2" in row.commands[0]
    assert all(row.policy in shlex.split(row.commands[-1]) for row in rows.values() if row.policy)


def test_the_tracks_are_those_of_the_algorithms():
    rows = shipped_references(URBAN).rows
    assert rows["dcg"].method == ("simulator", False, True, 230_400)
    assert rows["dcg-shares"].method == ("observation", False, True, 23_040)
    assert rows["ppo-mlp-diff"].method == ("simulator", False, True, 72_000)
    assert rows["ppo-graph-plain"].method == ("observation", False, False, 48_000)
    assert rows["search"].method == ("simulator", True, False, 0)
    assert shipped_references(CLUSTER).rows["ppo-priced"].method == ("observation", True, True, 96_000)
    assert (
        not shipped_references(CAPACITY).rows["ppo-graph"].method.reward_shaped
    )  # there is no charge to defer


def test_no_score_exceeds_the_bound_and_no_clustering_scores_zero():
    stored = shipped_references(CLUSTER)
    assert all((row.scores <= stored.bound).all() for row in stored.rows.values())
    assert all(abs(shipped_references(task).rows["none"].scores).max() < 1e-12 for task in TASKS)


def test_the_shipped_urban_agent_is_the_first_run_of_its_learner():
    rows = shipped_references(URBAN).rows
    assert np.array_equal(rows["pretrained"].scores[0], rows["dcg"].scores[0])


def test_a_file_is_written_as_it_was_read():
    text = (references.SHIPPED / f"{CLUSTER}.json").read_text("utf-8")
    assert references.to_json(shipped_references(CLUSTER)) == text


def test_a_changed_scenario_is_refused_before_anything_is_written(monkeypatch, tmp_path):
    monkeypatch.setitem(PRESETS, CLUSTER, PRESETS[CLUSTER].replace(speed_kmh=4))
    with pytest.raises(InputError, match="no longer hold: they were measured with speed_kmh = 3.0, not 4.0"):
        benchmark("none", [0], tasks=CLUSTER, out=tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("task", "change"), [(CLUSTER, {"attenuation": 0.55001}), (URBAN, {"attenuation": 0.551})]
)
def test_changed_physics_shows_in_the_replay(monkeypatch, task, change):
    """The stored scenario changes too, as if the constant had been edited in the code."""
    stored = shipped_references(task)
    monkeypatch.setitem(PRESETS, task, PRESETS[task].replace(**change))
    with pytest.raises(InputError, match=r"no longer hold: on seed \d, \w+ now scores"):
        check_references(stored._replace(scenario=stored.scenario | change))


def test_a_changed_rule_is_refused(monkeypatch):
    monkeypatch.setattr(CEEa, "assign", lambda self, snapshot: np.arange(snapshot.n_users))
    with pytest.raises(InputError, match=r"ceea now scores -?0.000000000, not 0.\d+"):
        benchmark("none", [0], tasks=CLUSTER, workers=1)


@pytest.mark.parametrize(
    ("errors", "accepted"),
    [([1e-6, 1e-6, 1e-3], True), ([1e-6, 1e-4, 1e-4], False), ([0, 0, 1e-2], False)],
)
def test_rounding_may_tip_one_urban_episode_but_not_move_most(errors, accepted):
    stored = shipped_references(URBAN)
    stored.rows["ceea"].scores[0, :3] += errors
    if accepted:
        assert check_references(stored, ["ceea"], range(3)) == pytest.approx(1e-3, abs=1e-5)
    else:
        with pytest.raises(InputError, match="no longer hold"):
            check_references(stored, ["ceea"], range(3))


@pytest.mark.parametrize("page", result_tables.PAGES, ids=lambda page: page.name)
def test_the_manuals_tables_are_made_from_the_shipped_scores(page):
    text = page.read_text("utf-8")
    assert f"{shipped_references(URBAN).rows['search'].scores.mean():.3f}" in text
    assert result_tables.updated(text) == text, "run python benchmarks/result_tables.py"


def test_the_citation_names_this_version():
    assert re.search(r"^version: (.+)$", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1] == __version__
