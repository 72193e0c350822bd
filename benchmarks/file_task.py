"""Measure D2DFiles-v0. Each part prints a table of docs/reference/results.md.

python benchmarks/file_task.py scores demands others shifts gaming --out runs/files

Episodes are stored under --out, so that the parts share them and a second call goes on from there.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from assumptions import print_table

from d2d_gym import Snapshot, compare, limits
from d2d_gym.baselines import Policy, make_policy
from d2d_gym.evaluation import Comparison
from d2d_gym.evaluation.report import stats
from d2d_gym.evaluation.report.tables import estimate_cell
from d2d_gym.scenario import PRESETS

FILES = PRESETS["D2DFiles-v0"]
FORGETFUL = (  # with the options that `tune_rules.py backlog-forgetful` found
    "backlog:memory=0:smoothing=0:credit=0.927:level=-2.362:width=0.635:least_width_j=0.122:"
    "idle=0.102:queue=0.083:exponent=1.678:crowding=1.298:d2d=1.191:"
    "new_margin=0.57:kept_margin=0.225:member_credit=0.638:sharing=0.435"
)
EXACT = {"report_delay_steps": 0, "report_noise_db": 0}
SHIFTS: tuple[dict[str, Any], ...] = (
    {},
    *({"files_per_s": load} for load in (0.1, 0.3)),
    *({"head_standby_w": watts} for watts in (0.01, 0.2)),
    *({"speed_kmh": speed} for speed in (0, 30)),
    *({"indoor_share": share} for share in (0.5, 0.8)),
)
COLUMNS = {
    "upt_p5_bps": ("p5, Mbit/s", ".1f", 1e-6),
    "upt_p50_bps": ("median", ".1f", 1e-6),
    "upt_mean_bps": ("mean", ".1f", 1e-6),
    "dropped_share": ("dropped", ".2%", 1),
    "busy_share": ("busy", ".0%", 1),
    "new_links_per_min": ("new links a minute", ".0f", 1),
    "worse_off_share": ("worse off", ".1%", 1),
}


class Trick(Policy):
    """`backlog`, with a change that tries to raise the score without making users wait less."""

    def __init__(self, trick: str) -> None:
        self.trick = trick
        self.rule, self.unpriced = make_policy("backlog"), make_policy("backlog", level=-100)

    def reset(self) -> None:
        self.rule.reset()
        self.unpriced.reset()

    def assign(self, s: Snapshot) -> np.ndarray:
        head, everyone = self.rule.assign(s), np.arange(s.n_users)
        if self.trick == "flap":  # every link is let go after its first step of traffic
            return np.where(s.link_age > s.scenario.link_setup_steps, everyone, head)
        if self.trick in ("spend", "wait"):  # energy is taken to be free in the last 10 s
            free = self.unpriced.assign(s)
            return free if s.step >= s.scenario.n_steps - 10 else head if self.trick == "spend" else everyone
        pairs, is_head = s.pairs(-np.inf), np.isin(everyone, head[head != everyone])
        i, j = pairs.member, pairs.head
        waiting = s.queued_dl_bits + s.arrived_dl_bits > 0
        if self.trick == "drop":  # the slowest tenth joins its worst head
            wanted, order = waiting[i] & (s.phi_dl[i] > np.quantile(s.phi_dl, 0.9)), -pairs.phi
        elif self.trick == "starve":  # whoever would gain joins a head that has files of its own
            wanted, order = (
                waiting[i] & waiting[j] & (np.maximum(pairs.phi, s.phi_dl[j]) < s.phi_dl[i]),
                pairs.phi,
            )
        else:  # the users of every third cell join heads in other cells
            silent = s.serving_bs % 3 == 0
            wanted, order = waiting[i] & silent[i] & ~silent[j], np.maximum(pairs.phi, s.phi_dl[j])
        order = np.where(s.last_head[i] == j, -np.inf, order)  # so that a link lasts beyond its set-up
        moved = set()
        for e in np.flatnonzero(wanted)[np.argsort(order[wanted])]:
            if i[e] not in moved and not is_head[i[e]] and head[j[e]] == j[e]:
                head[i[e]], is_head[j[e]] = j[e], True
                moved.add(i[e])
        return head


TRICKS = {
    "drop": "the slowest users join their worst head, so that their files are dropped",
    "starve": "users crowd onto heads that have files of their own",
    "flap": "each link is let go after one step of traffic",
    "spend": "energy is spent freely in the last 10 s",
    "wait": "the same, with no links before",
    "silence": "the users of every third cell join heads in other cells",
}


class Results:
    def __init__(self, out: Path, workers: int | None) -> None:
        self.out, self.workers = out, workers

    def play(self, spec: str, seeds: range, **changes: Any) -> Comparison:
        name = "_".join([spec[:60], str(len(seeds)), *(f"{key}={value}" for key, value in changes.items())])
        options: dict[str, Any] = {
            "workers": self.workers,
            "progress": False,
            "out": self.out / name.replace(":", "_"),
        }
        return compare({"policy": spec}, seeds, scenario=FILES.replace(**changes), **options)

    def table(self, names: list[str], seeds: range) -> None:
        def row(name: str) -> list[str]:
            summary = self.play(name, seeds).summary["policy"]
            cells = [format(summary[key].value * scale, form) for key, (_, form, scale) in COLUMNS.items()]
            return [f"`{name}`", str(estimate_cell(summary["score"], "z.3f")), *cells]

        print_table(["policy", "score", *(heading for heading, _, _ in COLUMNS.values())], map(row, names))

    def scores(self) -> None:
        self.table(["rollout", "backlog", "rsrp", "none", "ceea", "ecore", "ilp", "calb"], range(100))

    def others(self) -> None:
        self.table(["margin", "priced", "planned", "search"], range(10))

    def demands(self) -> None:
        def row(text: str, spec: str, changes: dict[str, Any]) -> list[str]:
            changed, usual = (
                self.play(spec, range(100), **changes),
                self.play(spec.partition(":")[0], range(100)),
            )
            difference = stats.paired(changed.values("policy"), usual.values("policy")).difference
            score = f"{changed.summary['policy']['score'].value:z.3f}"
            return [text, score, str(estimate_cell(difference, "+z.3f"))]

        rows: tuple[tuple[str, str, dict[str, Any]], ...] = (
            ("`backlog` without its memory", FORGETFUL, {}),
            ("`backlog` on exact reports, at once", "backlog", EXACT),
            ("`rollout` with a horizon of 1 step", "rollout:horizon=1", {}),
            ("`rollout` held to the candidates", "rollout:candidates_only=true", {}),
        )
        print_table(["change", "score", "against the rule as it is"], (row(*given) for given in rows))

    def shifts(self) -> None:
        names = ["rollout", "backlog", "rsrp", "ceea"]

        def row(changes: dict[str, Any]) -> list[str]:
            scores = [self.play(name, range(5), **changes).values("policy").mean() for name in names]
            text = "".join(f"`{key}={value}`" for key, value in changes.items())
            return [text or "the task", *(f"{score:z.3f}" for score in scores)]

        print_table(["scenario", *(f"`{name}`" for name in names)], map(row, SHIFTS))

    def gaming(self) -> None:
        policies = {"`backlog`": "backlog"} | {text: Trick(trick) for trick, text in TRICKS.items()}
        played = compare(policies, limits.VALIDATION_SEEDS[50:60], scenario=FILES, workers=1, progress=False)
        forms = {"score": "z.3f", "waiting_saved": "z.1%", "dropped_share": ".2%", "worse_off_share": ".1%"}
        rows = (
            [label, *(format(played.summary[label][key].value, form) for key, form in forms.items())]
            for label in policies
        )
        print_table(["policy", "score", "waiting saved", "dropped", "worse off"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=("scores", "demands", "others", "shifts", "gaming"))
    parser.add_argument("--out", type=Path, default=Path("runs/files"))
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    args = parser.parse_args()
    for part in args.parts:
        getattr(Results(args.out, args.workers), part)()


if __name__ == "__main__":
    main()
