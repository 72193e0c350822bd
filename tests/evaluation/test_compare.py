"""Metrics, statistics, the table and the command line."""

import tracemalloc
from types import SimpleNamespace

import gymnasium as gym
import numba
import numpy as np
import pytest
import scipy.stats
from compare_cases import SMALL, SMALL_TOML, direct, read_csv, run

from d2d_gym import InputError, Scenario
from d2d_gym.baselines import make_policy
from d2d_gym.cli import main
from d2d_gym.evaluation import PolicyFailedWarning, episode, load_policy
from d2d_gym.evaluation.report import stats
from d2d_gym.scenario import PRESETS


def test_metrics_match_a_plain_loop_over_the_environment():
    env = gym.make("D2DCluster-v0", scenario=SMALL, action_mode="assignment")
    policy, infos, total = make_policy("ecore"), [], 0
    env.reset(seed=5)
    for _ in range(8):
        _, reward, _, _, info = env.step(policy.assign(env.unwrapped.snapshot()))
        infos.append(info)
        total += reward
    sizes = [size for info in infos for size in np.bincount(info["head"]) if size > 1]
    served, final = sum(info["throughput_dl_bps"] for info in infos), infos[-1]["overconsumption"]
    expected = {
        "score": total / 8,
        "prb_saving": np.mean([1 - (i["prb_dl"] + i["prb_ul"]) / i["prb_direct"] for i in infos]),
        "energy_penalty": 5 * np.maximum(final - 0.2, 0).mean(),
        "clusters": len(sizes) / 8,
        "cluster_size": np.mean(sizes),
        "throughput_dl_bps": served / 8,
        "se_dl": served / (180e3 * sum(info["prb_used_dl"] for info in infos)),
        "overconsumption_p99": np.percentile(final, 99),
        "within_budget": np.mean(final < 0.22),
    }
    (row,) = run(["ecore"], [5]).episodes
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert row["score"] == pytest.approx(row["prb_saving"] - row["energy_penalty"])
    assert row["energy_penalty"] > 0


def test_service_in_an_overloaded_cell_by_hand():
    """Four equal users at the SINR cap need twice the cell's PRBs, so each is served half of its traffic."""
    task = Scenario(n_users=4, n_steps=2, area=(20, 0, 21, 1), sites=[(0, 0, "small")], small_prbs=10)
    env = gym.make("D2DCluster-v0", scenario=task).unwrapped
    env.reset(seed=0)
    rate_bps = 5 / env.snapshot().phi_dl[0]
    (row,) = run(["none"], [0], scenario=task.replace(traffic=[(1, rate_bps, 0)])).episodes
    assert (row["served_share"], row["served_share_p5"], row["prb_saving_used"]) == pytest.approx(
        (0.5, 0.5, 0)
    )
    assert "service_charge" not in row


def test_the_prbs_used_and_the_service_match_a_plain_loop():
    task = PRESETS["D2DUrban-v1"].replace(n_users=90, n_steps=4, macro_prbs=15)
    env, idle = (gym.make("D2DUrban-v1", scenario=task, action_mode="assignment").unwrapped for _ in range(2))
    env.reset(seed=2)
    idle.reset(seed=2)
    offered, served, savings, charges = np.zeros(90), np.zeros(90), [], []
    for _ in range(4):
        s = env.snapshot()
        info, alone = env.step(make_policy("ecore").assign(s))[4], idle.step(np.arange(90))[4]
        offered += s.rate_dl_bps + s.rate_ul_bps
        served += info["served_dl_bps"] + info["served_ul_bps"]
        used = info["prb_used_dl"] + info["prb_used_ul"] + info["new_links"] / task.step_s
        savings.append(1 - used / (alone["prb_used_dl"] + alone["prb_used_ul"]))
        active = s.rate_dl_bps > 0
        lost_dl = (alone["served_dl_bps"] - info["served_dl_bps"])[active] / s.rate_dl_bps[active]
        lost_ul = (alone["served_ul_bps"] - info["served_ul_bps"])[active] / s.rate_ul_bps[active]
        charges.append(task.service_weight * np.maximum(lost_dl, lost_ul).clip(0).mean())
    expected = {
        "prb_saving_used": np.mean(savings),
        "served_share": served.sum() / offered.sum(),
        "served_share_p5": np.percentile(served[offered > 0] / offered[offered > 0], 5),
        "service_charge": np.mean(charges),
    }
    result = run({"a long label": "ecore", "none": "none"}, [2, 3], scenario=task)
    row, table = result.episodes[0], result.table()
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert (
        row["served_share_p5"] < row["served_share"] < 1 and row["service_charge"] > 0 and not offered.all()
    )
    assert row["score"] == pytest.approx(row["prb_saving"] - row["energy_penalty"] - row["service_charge"])
    assert "score = saving in PRBs needed - energy penalty - service charge." in table
    assert max(map(len, table.splitlines())) <= 120 and "MEASURED" not in table
    lines = " ".join(line for line in table.splitlines() if line.startswith("a long label "))
    for metric, form in zip(expected, (".3f", ".1%", ".1%", ".3f"), strict=True):
        assert format(result.values("a long label", metric).mean(), form) in lines


def test_the_cost_of_new_links_is_shown_and_the_ilp_is_called_no_optimum():
    result, free = (run(["ilp", "none"], scenario=SMALL.replace(link_setup_prb_s=cost)) for cost in (2, 0))
    lost = free.values("ilp", "prb_saving") - result.values("ilp", "prb_saving")
    assert result.values("ilp", "signalling_cost") == pytest.approx(lost) and (lost > 0).all()
    assert (result.values("ilp", "new_links") > 0).all() and not result.values("none", "new_links").any()
    for phrase in ("The ILP is no optimum here", "net of the signalling", f" {lost.mean():.3f} "):
        assert phrase in result.markdown() and phrase not in free.markdown()


def test_the_urban_id_is_scored_as_in_a_plain_loop():
    task = PRESETS["D2DUrban-v0"].replace(n_steps=3)
    env, policy = gym.make("D2DUrban-v0", n_steps=3, action_mode="assignment"), make_policy("ilp")
    env.reset(seed=1)
    steps = [env.step(policy.assign(env.unwrapped.snapshot())) for _ in range(3)]
    result = run(["ilp"], [1], scenario=task)
    assert result.values("ilp") == pytest.approx([np.mean([step[1] for step in steps])])
    assert result.values("ilp", "new_links") == pytest.approx([np.mean([s[4]["new_links"] for s in steps])])
    assert "leaves out how clusters disturb each other" in result.markdown()


def test_a_policy_that_reads_only_the_snapshot_costs_no_mask():
    crowd = Scenario(n_users=3000, n_steps=1, area="all")
    run(["none"], [0])  # load the kernels
    tracemalloc.start()
    result = run(["none", direct], [0], scenario=crowd)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not result.failures and peak < 3000**2


def test_users_who_never_appear_are_not_counted():
    class HalfAbsent:
        def paths(self, rng, scenario):
            paths = np.tile(rng.uniform(0, 40, (12, 2)), (9, 1, 1))
            paths[:, 6:] = np.nan
            return paths

    assert len(run(["ecore"], scenario=SMALL.replace(mobility=HalfAbsent())).overconsumption("ecore")) == 18


def test_decision_time_leaves_out_the_first_call_and_compilation(monkeypatch):
    spent = []
    monkeypatch.setattr(episode, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))

    def policy(snapshot):
        spent.append({0: 50, 3: 70}.get(snapshot.step, 0.002))
        if snapshot.step == 3:
            numba.njit(lambda: 1)()
        return direct(snapshot)

    measured, _ = episode.play(load_policy(policy, SMALL), SMALL, 0, cold=True)
    assert measured["decision_ms"] == pytest.approx(2)


def test_intervals_match_scipys_bootstrap():
    rng = np.random.default_rng(1)
    values, bounds = rng.exponential(size=60), rng.uniform(2, 3, 60)
    for ours, samples, statistic in (
        (stats.mean(values), (values,), np.mean),
        (stats.ratio(values, bounds), (values, bounds), lambda a, b, axis: a.mean(axis) / b.mean(axis)),
    ):
        theirs = scipy.stats.bootstrap(samples, statistic, paired=True, method="percentile", random_state=rng)
        assert ours[1:] == pytest.approx(tuple(theirs.confidence_interval), rel=0.02)
    assert np.isnan(stats.mean(values[:1])[1:]).all()


@pytest.mark.parametrize("percent", [0, 10, 99, 100])
def test_each_resample_of_a_pooled_percentile_is_numpys(percent):
    rng = np.random.default_rng(4)
    groups = [rng.normal(5 * rng.normal(), 1, rng.integers(1, 300)) for _ in range(7)]
    counts = stats.bootstrap(lambda counts: counts, 7, stats.POOLED_RESAMPLES).T.astype(int)[:100]
    pools = [np.concatenate([np.repeat(g, k) for g, k in zip(groups, row, strict=True)]) for row in counts]
    expected = [np.percentile(pool, percent) for pool in pools]
    assert stats.percentile_replicates(groups, percent)[:100] == pytest.approx(expected)


def test_the_pooled_percentile_resamples_whole_seeds():
    rng = np.random.default_rng(2)
    groups = [rng.normal(rng.normal(), 1, rng.integers(20, 40)) for _ in range(40)]
    drawn = [
        np.percentile(np.concatenate([groups[k] for k in rng.integers(40, size=40)]), 90) for _ in range(2000)
    ]
    expected = np.percentile(np.concatenate(groups), 90), *np.percentile(drawn, [2.5, 97.5])
    assert stats.pooled_percentile(groups, 90) == pytest.approx(expected, rel=0.04)


def test_differences_are_paired_by_seed_even_when_some_fail():
    def sometimes(snapshot):
        assert snapshot.episode_seed != 1
        return make_policy("ecore").assign(snapshot)

    with pytest.warns(PolicyFailedWarning, match="sometimes on seed 1: AssertionError"):
        result = run(["none", "ecore", "ceea", sometimes], range(4))
    assert result.reference == "ceea"
    same = result.paired("sometimes", "ecore")
    assert same.differences.tolist() == [0, 0, 0] and (same.win_rate, same.tie_rate) == (0, 1)
    differences = result.values("ecore", "prb_saving") - result.values("ceea", "prb_saving")
    paired = result.paired("ecore", metric="prb_saving")
    assert paired.difference.value == pytest.approx(differences.mean())
    assert paired.win_rate == np.mean(differences > 0) > 0


def test_the_table_fits_a_terminal_and_explains_negative_scores():
    policies = {"none": "none", "ecore": "ecore", "ilp": "ilp", "a label " * 9: "ceea"}
    result = run(policies, scenario=Scenario(n_users=30, n_steps=20), bound=True)
    table = result.table()
    assert max(map(len, table.splitlines())) <= 120
    assert "score = saving in PRBs needed - energy penalty" in table
    assert "ecore and ilp save the most PRBs but score below zero" in table
    line = next(line for line in table.splitlines() if line.startswith("ecore"))
    for metric in ("score", "prb_saving", "energy_penalty"):
        assert f"{result.values('ecore', metric).mean():.3f}" in line
    share = result.values("a label " * 9).mean() / result.values("bound").mean()
    assert f"{share:.1%}" in table


@pytest.mark.parametrize("changes", [{"n_users": 1}, {"traffic": [(1, 0, 0)]}, {"n_steps": 1}])
def test_degenerate_scenarios_give_finite_metrics(changes):
    result = run(["ecore", "none"], [0], scenario=SMALL.replace(**changes), bound=True)
    assert all(np.isfinite(list(row.values())[1:]).all() for row in result.episodes)
    assert "nan" not in result.table()


def test_the_command_writes_rows_and_reports_a_failure_in_its_exit_code(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "unused")  # restores the path afterwards
    (tmp_path / "small.toml").write_text(SMALL_TOML)
    (tmp_path / "shaky.py").write_text("def act(s):\n    return {0: 0 // (s.episode_seed - 7)}\n")
    flags = ["--scenario", "small.toml", "--seeds", "0:2,7", "--bound", "--workers", "1", "--out", "out"]
    assert main(["compare", "--policies", "ceea:w=0.5,ledger=literal,mine=shaky:act", *flags]) == 1
    rows = read_csv(tmp_path / "out/episodes.csv")
    assert [(row["policy"], row["seed"]) for row in rows] == [
        *(("ceea:w=0.5,ledger=literal", seed) for seed in "017"),
        *(("mine", seed) for seed in "01"),
        *(("bound", seed) for seed in "017"),
    ]
    assert (
        float(rows[2]["score"])
        == run([make_policy("ceea", w=0.5, ledger="literal")], [7]).episodes[0]["score"]
    )
    printed = capsys.readouterr()
    assert "FAILED: mine on seed 7: ZeroDivisionError" in printed.out
    assert "policy 'mine' failed on seed 7" in printed.err and "Traceback" not in printed.err
    assert "shaky.py" in (tmp_path / "out/failures.txt").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policies ecore,ceaa", "did you mean 'ceea'"),
        ("--policies ceea:x=1", "no option 'x'"),
        ("--policies ceea:w", "name=value"),
        ("--policies ceea:w=much", "w must be a number"),
        ("--policies ecore,ecore", "listed twice"),
        ("--policies ecore,bound", "--bound"),
        ("--policies ,", "at least one policy"),
        ("--policies no_such_module:act", "cannot import 'no_such_module'"),
        ("--policies json:lods", "did you mean 'loads'"),
        ("--policies math:pi", "a policy is a name"),
        ("--policies runs/missing", "no such file or folder"),
        ("--reference calbb", "did you mean 'calb'"),
        ("--seeds 5:5", "--seeds takes"),
        ("--seeds 0-9", "--seeds takes"),
        ("--seeds 0:4,2", "seed 2 is listed twice"),
        ("--seeds 0:99999999999", "1,000,000 seeds"),
        ("--workers 0", "workers must be at least 1"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("--env D2DCapacity-v0 --bound", "does not apply"),
    ],
)
def test_a_wrong_flag_fails_before_any_work(flags, message, tmp_path, capsys):
    assert main(["compare", *flags.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_count_is_not_mistaken_for_seeds():
    with pytest.raises(InputError, match=r"range\(100\)"):
        run(["none"], 100)


def test_a_negative_saving_in_prbs_used_is_explained_only_where_it_is_shown():
    full = run(["none", "ecore"], scenario=Scenario(n_users=140, n_steps=10))
    assert full.values("ecore", "prb_saving_used").mean() < 0 < full.values("ecore", "prb_saving").mean()
    assert "A saving in PRBs used is negative when" in full.table()
    light = run(
        ["none", "ecore"], scenario=Scenario(n_users=10, n_steps=10, macro_prbs=1000, small_prbs=1000)
    )
    assert light.values("ecore", "prb_saving_used").mean() > 0
    assert "is negative when" not in light.table()
