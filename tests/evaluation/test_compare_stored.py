"""Opening, rebuilding and extending stored comparisons, that of d2d-gym 0.1.0 among them."""

import errno
import json
import shutil

import numpy as np
import pytest
from compare_cases import SMALL, SMALL_TOML, contents, direct, metrics, read_csv, run
from places import STORED

from d2d_gym import InputError, bound
from d2d_gym.baselines.ceea import CEEa
from d2d_gym.cli import main
from d2d_gym.errors import InputWarning
from d2d_gym.evaluation import PolicyFailedWarning, load_comparison, rebuild_report
from d2d_gym.evaluation.folder import report_files, writing

RELEASED = STORED / "comparison-v1"  # without its figures and report.html
POLICIES = {name: name for name in ("ecore", "ceea", "ilp", "random")} | {"β": "ceea:w=0.5", "ppo": "ppo"}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(report_files, "save_figures", lambda comparison, folder: [])


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "released")


def test_the_released_folder_opens_whole_and_gives_its_own_figures(released, monkeypatch, capsys):
    monkeypatch.setattr("d2d_gym.evaluation.job.Job.run", None)
    before, loaded = contents(released), load_comparison(released)
    assert contents(released) == before
    assert (loaded.scenario, loaded.labels, loaded.seeds) == (SMALL, [*POLICIES, "bound"], [0, 1, 2])
    table = (RELEASED / "table.md").read_text("utf-8").replace("PRB saving", "saving in PRBs needed")
    assert set(table.splitlines()) <= set(loaded.markdown().splitlines()) and "NOT MEASURED" in loaded.table()
    assert main(["report", str(released)]) == 0 and loaded.table() in capsys.readouterr().out
    assert "d2d-gym</dt><dd>0.1.0" in (released / "report.html").read_text("utf-8")
    for name in ("episodes.csv", "summary.csv"):
        for old, new in zip(read_csv(RELEASED / name), read_csv(released / name), strict=True):
            assert all(
                new[key] == text or float(new[key]) == pytest.approx(float(text)) for key, text in old.items()
            )
    for name in ("manifest.json", "episodes.jsonl"):
        assert (released / name).read_bytes() == (RELEASED / name).read_bytes()
    assert "score vs ppo" in rebuild_report(released, reference="ppo").table()


def test_the_released_folder_goes_on(released):
    old = load_comparison(released).episodes
    extended = run(POLICIES | {"none": "none"}, range(4), bound=True, out=released)
    assert all(row in extended.episodes for row in old) and len(extended.episodes) == 8 * 4
    caution = next(line for line in extended.markdown().splitlines() if "PARTLY MEASURED" in line)
    assert "1 of 4 seeds for ecore" in caution and "none" not in caution
    counts = {(row["policy"], row["metric"]): row["seeds"] for row in read_csv(released / "summary.csv")}
    assert (counts["ecore", "served_share"], counts["none", "served_share"]) == ("1", "4")
    assert json.loads((released / "manifest.json").read_text())["earlier_versions"] == ["0.1.0"]
    assert load_comparison(released).episodes == extended.episodes


def test_pretrained_is_the_agent_that_the_released_folder_calls_ppo(released):
    policies = POLICIES | {"ppo": "pretrained", "pretrained": "pretrained"}
    stored = load_comparison(released).values("ppo")
    extended = run(policies, range(3), bound=True, out=released)
    assert stored.any() and extended.values("pretrained") == pytest.approx(stored)


def test_pretrained_warns_of_an_own_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASED.with_name("run-v1"), "pretrained")
    with pytest.warns(InputWarning, match=r"write \./pretrained"):
        result = run("pretrained,ppo,./pretrained", [0])
    assert result.labels == ["pretrained", "ppo", "./pretrained"]
    assert result.values("pretrained") == result.values("ppo") != result.values("./pretrained")


def test_a_field_that_the_folder_lacks_has_its_default(released):
    manifest = json.loads((released / "manifest.json").read_text())
    del manifest["scenario"]["speed_kmh"]
    (released / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="speed_kmh = 3.0, not 4.0"):
        run(POLICIES, bound=True, out=released, scenario=SMALL.replace(speed_kmh=4))
    assert len(run(POLICIES, bound=True, out=released).episodes) == 21


def test_across_versions_the_replay_notices_other_options(released):
    with pytest.raises(InputError, match="policy 'β' now gives score"):
        run(POLICIES | {"β": "ceea:w=0.05"}, bound=True, out=released)
    assert contents(released).keys() == {released / path.name for path in RELEASED.iterdir()}


@pytest.mark.parametrize(
    ("owner", "name", "edit", "message"),
    [
        (CEEa, "assign", lambda self, snapshot: direct(snapshot), "policy 'ceea' now gives score = 0 where"),
        (CEEa, "assign", lambda self, snapshot: 1 / 0, "policy 'ceea' now fails"),
        (bound, "upper_bound", lambda scenario, seed: 0.9, "the bound now gives score = 0.9"),
    ],
)
def test_old_scores_are_not_returned_after_our_own_code_was_edited(
    owner, name, edit, message, tmp_path, monkeypatch
):
    run(["ceea"], bound=True, out=tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(owner, name, edit)
    with pytest.raises(InputError, match=message):
        run(["ceea"], bound=True, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_policy_that_never_repeats_itself_resumes_on_its_fingerprint(tmp_path, capsys):
    def unseeded(obs):
        return np.random.default_rng().integers(2, size=12)

    first = run([unseeded], range(2), out=tmp_path)
    assert run([unseeded], range(3), out=tmp_path, progress=True).episodes[:2] == first.episodes
    assert "unseeded does not repeat itself" in capsys.readouterr().err


def test_a_folder_opens_without_its_own_code_and_shows_what_failed_or_is_missing(tmp_path):
    class Still:
        def paths(self, rng, scenario):
            return np.tile(rng.uniform(0, 40, (12, 2)), (9, 1, 1))

    own = SMALL.replace(
        reward=lambda s, info: info["clusters"], mobility=Still(), d2d_path_loss=lambda m: 40 + m
    )
    with pytest.warns(PolicyFailedWarning):
        result = run(
            {"a": "ecore", "it's": lambda s: {0: 0 // (s.episode_seed - 1)}}, scenario=own, out=tmp_path
        )
    loaded = load_comparison(tmp_path)
    assert (loaded.table(), loaded.failures) == (result.table(), result.failures)
    with pytest.raises(InputError, match="only names"):
        run(["none"], scenario=loaded.scenario)
    journal = tmp_path / "episodes.jsonl"
    journal.write_text(journal.read_text().partition("\n")[2])
    assert "INCOMPLETE: the figures of a cover 2 of 3 seeds" in load_comparison(tmp_path).table()


@pytest.mark.parametrize(
    "edit",
    [
        lambda line: line["metrics"].update(score="0.5"),
        lambda line: line["metrics"].update(se_dl=None),
        lambda line: line["metrics"].update(clusters=True),
        lambda line: line["metrics"].update(score=float("nan")),
        lambda line: line["metrics"].update(score=10**400),
        lambda line: line["metrics"].pop("prb_saving"),
        lambda line: line.update(metrics=[]),
        lambda line: line.update(overconsumption=[None]),
        lambda line: line.update(overconsumption=3),
        lambda line: line.update(seed="0"),
        lambda line: line.update(seed=7),
        lambda line: line.update(policy=["ceea"]),
        lambda line: line.update(policy="ecore"),
    ],
)
def test_a_bad_line_is_named_before_anything_is_changed(edit, released):
    lines = [json.loads(line) for line in (released / "episodes.jsonl").read_text().splitlines()]
    edit(lines[1])
    (released / "episodes.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    check_refused(released, "line 2 is damaged")


@pytest.mark.parametrize(
    "change",
    [
        {"versions": None},
        {"versions": {}},
        {"policies": {"ceea": 3}},
        {"policies": []},
        {"seeds": [0, "1", 2]},
        {"seeds": []},
        {"bound": "yes"},
        {"reference": "nobody"},
        {"groups": {"a": ["nobody"]}},
        {"groups": {"a": ["ecore"], "b": ["ecore"]}},
        {"scenario": []},
        {"scenario": {"n_users": "many"}},
        {"scenario_code": None},
    ],
)
def test_a_bad_manifest_is_named_before_anything_is_changed(change, released):
    path = released / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    check_refused(released, next(iter(change)))


def check_refused(folder, message):
    before = contents(folder)
    for use in (rebuild_report, lambda out: run(dict.fromkeys(POLICIES, "none"), bound=True, out=out)):
        with pytest.raises(InputError, match=message):
            use(folder)
    assert contents(folder) == before


def test_a_full_disk_is_named_and_the_run_goes_on_afterwards(tmp_path, monkeypatch, capsys):
    (tmp_path / "small.toml").write_text(SMALL_TOML)
    command = f"compare --policies ceea --seeds 0:3 --workers 1 --quiet --scenario {tmp_path}/small.toml --out".split()
    append = writing.Store._append

    def filling(self, name, text):
        append(self, name, text[:30] if (full := '"seed": 1' in text) else text)
        if full:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writing.Store, "_append", filling)
        assert main([*command, str(tmp_path / "out")]) == 2
    said = capsys.readouterr().err.splitlines()[-1]
    assert "the disk is full" in said and "same command goes on" in said
    assert main([*command, str(tmp_path / "out")]) == 0
    assert metrics(load_comparison(tmp_path / "out")) == metrics(run(["ceea"]))


def test_a_folder_that_holds_nothing_is_named(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2 and "holds neither" in capsys.readouterr().err
    with pytest.raises(InputError, match="holds no comparison"):
        rebuild_report(tmp_path / "typo")
    assert not any(tmp_path.iterdir())
