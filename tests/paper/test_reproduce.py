"""`d2d-gym reproduce`, its statistics, and the defaults' agreement with the paper."""

import shutil

import numpy as np
import pytest
from compare_cases import contents, read_csv
from integration_cases import CASES
from oracle_cases import make, play
from PIL import Image
from places import STORED

from d2d_gym import Scenario
from d2d_gym.baselines import make_policy
from d2d_gym.cli import main
from d2d_gym.errors import InputError
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.paper import cases, claims, figures, load_reproduction, report
from d2d_gym.paper.cases import CALB, CEEA, CORE, ECORE, ILP, NONE
from d2d_gym.paper.measure import measure
from d2d_gym.paper.report import claim_folder
from d2d_gym.paper.study import Study, estimate, run_study


def episode(name, seed):
    return [info for *_, info in play(make(seed), make_policy(name))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduction")
    (out / "notes.txt").write_text("mine")
    assert main(["reproduce", "--out", str(out), "--drops", "2", "--workers", "1", "--quiet"]) == 0
    return out


def test_paper_csv_sets_each_stated_number_beside_what_the_environment_gives(folder):
    numbers = {row["quantity"]: row for row in read_csv(folder / "paper.csv")}
    assert len(numbers) == 28 + 5 + 3 + 3
    for row in numbers.values():
        paper, ours, error = (float(row[key]) for key in ("paper", "ours", "error"))
        assert error == pytest.approx(abs(ours - paper) / paper)
    episodes = [episode("ceea", seed) for seed in range(2)]
    clusters = [np.mean([info["clusters"] for info in infos]) for infos in episodes]
    row = numbers["CEEa: clusters at 60 users"]
    assert [float(row[key]) for key in ("paper", "ours", "low", "high")] == pytest.approx(
        [7.62, np.mean(clusters), min(clusters), max(clusters)]
    )
    overconsumption = [infos[-1]["overconsumption"] for infos in episodes]
    tail = float(numbers["CEEa: 99th percentile of overconsumption (%) at 60 users"]["ours"])
    assert tail == pytest.approx(100 * np.percentile(overconsumption, 99, method="inverted_cdf"))


def test_every_figure_is_drawn_and_other_files_are_left_alone(folder):
    pictures = list(folder.glob("*.png"))
    assert len(pictures) == len(list(folder.glob("*.pdf"))) == 6
    for picture in pictures:
        assert np.asarray(Image.open(picture).convert("L")).std() > 10
        assert picture.name in (folder / "reproduction.md").read_text(encoding="utf-8")
    assert {row["users"] for row in read_csv(folder / "throughput.csv")} == {
        str(n) for n in range(20, 141, 20)
    }
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "save_figures", lambda study, folder: None)


def test_the_report_is_rebuilt_from_the_samples_alone(folder, tmp_path, no_figures, monkeypatch):
    copy = shutil.copytree(folder, tmp_path / "copy")
    before = contents(copy)
    (copy / "reproduction.md").unlink()
    monkeypatch.setattr("d2d_gym.paper.study.measure", None)
    assert main(["report", str(copy)]) == 0 and contents(copy) == before
    stored = load_reproduction(copy)
    assert stored.numbers == claims.numbers(stored.study) and stored.scenario == Scenario()
    (copy / "samples.npz").write_bytes(before[copy / "samples.npz"][:5000])
    with pytest.raises(InputError, match="samples.npz is damaged"):
        load_reproduction(copy)


def test_an_ilp_that_was_cut_short_is_marked(folder, tmp_path, no_figures):
    stored = load_reproduction(folder)
    assert [row["proven"] for row in stored.tables["clusters"]][:5] == [None, 1, 1, 1, None]
    stored.study.samples[ILP]["proven"][0] = 0.5
    summary = report.write_report(stored.study, tmp_path)
    assert "| ILP * " in summary and "proved only 75.0% of its steps" in summary
    assert "0.75" in [row["proven"] for row in read_csv(tmp_path / "clusters.csv")]


def test_the_released_folder_opens_whole_and_goes_on(tmp_path, no_figures, capsys):
    released = STORED / "reproduction-v1"  # without its figures
    copy = shutil.copytree(released, tmp_path / "copy")
    before, old = contents(copy), load_reproduction(copy)
    assert (old.scenario, old.drops, old.version, old.study) == (Scenario(n_steps=2), 2, "0.1.0", None)
    assert {name: len(rows) for name, rows in old.tables.items()} == {
        path.stem: len(read_csv(path)) for path in released.glob("*.csv")
    }
    assert main(["report", str(copy)]) == 0 and contents(copy) == before
    printed = capsys.readouterr().out
    for line in (released / "reproduction.md").read_text("utf-8").splitlines():
        assert line in printed or not line.startswith(("Median error", "| eCORE: ", "| clusters: "))

    (tmp_path / "short.toml").write_text("n_steps = 2")
    flags = ["--scenario", str(tmp_path / "short.toml"), "--drops", "2", "--workers", "1", "--quiet"]
    assert main(["reproduce", "--out", str(copy), *flags]) == 0
    new = load_reproduction(copy)
    assert np.array([n.ours for n in new.numbers]) == pytest.approx(np.array([n.ours for n in old.numbers]))
    assert new.study is not None


def test_ceea_keeps_the_papers_w_under_any_budget():
    usual, changed = (measure(Scenario(energy_budget=b), CEEA.at(30), [0])["clusters"] for b in (0.2, 1.0))
    assert usual == changed > 0


def test_only_the_same_run_may_write_to_a_used_folder(folder, tmp_path):
    claim_folder(folder, Scenario(), 2)
    with pytest.raises(InputError, match="other settings"):
        claim_folder(folder, Scenario(), 3)
    (tmp_path / "paper.csv").write_text("mine")
    assert main(["reproduce", "--out", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("flags", [["--drops", "1"], ["--drops", "many"], ["--workers", "0"]])
def test_a_wrong_flag_is_named_before_anything_is_made(flags, tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path / "new"), *flags]) == 2
    assert flags[0] in capsys.readouterr().err and not (tmp_path / "new").exists()


def test_a_scenario_file_changes_the_model(tmp_path):
    (tmp_path / "far.toml").write_text("d2d_range_m = 0\nn_steps = 2")  # so no cluster can form
    flags = ["--scenario", str(tmp_path / "far.toml"), "--drops", "2", "--workers", "1", "--quiet"]
    assert main(["reproduce", "--out", str(tmp_path), *flags]) == 0
    assert {float(row["clusters"]) for row in read_csv(tmp_path / "clusters.csv")} == {0}


def test_a_trace_is_refused(tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path / "new"), "--scenario", CASES["trace"]["scenario"]]) == 2
    assert "fixed numbers of users" in capsys.readouterr().err and not (tmp_path / "new").exists()


@pytest.mark.parametrize("changes", [{}, {"session_s": 30}, {"link_setup_prb_s": 5}])
def test_sampled_steps_are_steps_of_the_real_episode(changes):
    sample = measure(Scenario(**changes), ECORE, [7], stride=12)
    infos = [info for *_, info in play(make(7, **changes), make_policy("ecore"))][6::12]
    for key in ("clusters", "throughput_dl_bps", "prb_used_ul"):
        assert sample[key] == pytest.approx([np.mean([info[key] for info in infos])])


def test_workers_do_not_change_the_result():
    case = CORE.at(10)
    serial, parallel = (
        run_study(Scenario(), [case], range(110), workers).samples[case] for workers in (1, 2)
    )
    assert all(np.array_equal(serial[key], parallel[key]) for key in serial)


def test_intervals_are_paired_and_as_wide_as_theory_says():
    values = np.random.default_rng(1).normal(10, 2, 400)
    study = Study(Scenario(), range(400), {CORE: {"clusters": values}, ECORE: {"clusters": values + 0.01}})
    _, low, high = estimate(study.clusters(CORE))
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)
    assert estimate(study.clusters(ECORE) - study.clusters(CORE)) == pytest.approx([0.01] * 3)


@pytest.mark.parametrize(
    ("low", "high", "verdict"), [(1, 2, "holds"), (-1, 2, "undecided"), (-2, -1, "fails")]
)
def test_an_ordering_is_judged_by_its_interval(low, high, verdict):
    assert claims.Ordering("", 0, 0, Estimate((low + high) / 2, low, high)).verdict == verdict


def test_the_defaults_agree_with_the_paper():
    study = run_study(Scenario(), cases.STATED, range(40), workers=1)
    assert claims.median_error(claims.numbers(study)) <= 0.07
    for case in (ILP, ECORE):
        for *_, paper, ours in claims.table_row(study, case):
            assert ours[0] == pytest.approx(paper, rel=0.1)
    assert [study.se_dl(case)[0] for case in (NONE, ILP)] == pytest.approx([1.26, 1.95], rel=0.1)
    assert study.se_dl(ECORE)[0] >= 0.95 * study.se_dl(ILP)[0]
    assert (np.diff([study.throughput(case.at(140))[0] for case in (NONE, CORE, ECORE, CALB)]) > 0).all()
    assert claims.ceea_within_budget(study) >= 0.98
    assert study.clusters(ECORE)[0] / study.clusters(CORE)[0] == pytest.approx(11.64 / 11.39, rel=0.05)
