"""Our coupling gain and SINR beside the range of the companies in 3GPP's calibration of TR 38.901."""

import argparse
import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from d2d_gym.limits import FIRST_TRAINING_SEED

Curve = tuple[str, str]  # the channel and the metric
Ranges = dict[Curve, dict[int, tuple[float, float]]]

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
CHANNELS = {"uma": "UMa", "umi": "UMi"}
METRICS = {"coupling_gain_db": "coupling gain", "sinr_db": "SINR"}
# The least and the most dB among 20 companies at three percentiles, at 6 GHz. They are from 3GPP R1-165974, as held in
# NVIDIA/aerial-cuda-accelerated-ran (Apache-2.0).
COMPANIES: Ranges = {
    ("uma", "coupling_gain_db"): {5: (-153.9, -147.5), 50: (-123.1, -118.1), 95: (-87.3, -83.4)},
    ("uma", "sinr_db"): {5: (-13.0, -6.8), 50: (5.4, 6.3), 95: (24.1, 25.1)},
    ("umi", "coupling_gain_db"): {5: (-146.0, -140.1), 50: (-114.9, -110.5), 95: (-77.2, -73.5)},
    ("umi", "sinr_db"): {5: (-10.4, -5.6), 50: (4.5, 6.0), 95: (22.8, 24.7)},
}


def sample(channel: str, drops: int, env_id: str = "D2DUrban-v0") -> dict[Curve, np.ndarray]:
    """Both metrics of every user, in dB, at the start of some episodes."""
    env = gym.make(env_id, scenario=EXAMPLES / f"calibration-{channel}.toml", n_steps=1).unwrapped
    gain, sinr = [], []
    for seed in range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + drops):
        env.reset(seed=seed)
        snapshot = env.snapshot()  # type: ignore[attr-defined]
        gain.append(snapshot.coupling_gain_db)
        sinr.append(10 * np.log10(snapshot.sinr_dl))
    return {(channel, "coupling_gain_db"): np.concatenate(gain), (channel, "sinr_db"): np.concatenate(sinr)}


def outside_db(values: np.ndarray, ranges: dict[int, tuple[float, float]]) -> float:
    """The worst distance of our percentiles from the companies' range; 0 if all lie inside."""
    ours, (low, high) = np.percentile(values, list(ranges)), np.transpose(list(ranges.values()))
    return max(0.0, *(low - ours), *(ours - high))


def read_ranges(path: Path) -> Ranges:
    """From a CSV file with the columns scenario (such as "UMa-6GHz"), metric, percentile, min and max."""
    ranges: Ranges = {curve: {} for curve in COMPANIES}
    for row in csv.DictReader(path.read_text().splitlines()):
        if (curve := (row["scenario"][:3].lower(), row["metric"])) in ranges:
            ranges[curve][int(row["percentile"])] = float(row["min"]), float(row["max"])
    return ranges


def draw(samples: dict[Curve, np.ndarray], ranges: Ranges, path: Path) -> None:
    """A CDF for each curve, with a bar for each of the companies' ranges."""
    figure, percent = Figure(figsize=(9, 3.6), layout="constrained"), np.linspace(0.5, 99.5, 199)
    for axes, (metric, label) in zip(figure.subplots(1, 2, sharey=True), METRICS.items(), strict=True):
        for (channel, name), colour, shift in zip(
            CHANNELS.items(), ("#0072b2", "#e66100"), (1, -1), strict=True
        ):
            axes.plot(
                np.percentile(samples[channel, metric], percent), percent, color=colour, label=f"{name}, ours"
            )
            levels, (low, high) = (
                list(ranges[channel, metric]),
                np.transpose(list(ranges[channel, metric].values())),
            )
            style = {"fmt": "none", "ecolor": colour, "capsize": 4 + shift, "label": f"{name}, 20 companies"}
            axes.errorbar((low + high) / 2, levels, xerr=(high - low) / 2, **style)
        axes.set(xlabel=f"{label} (dB)", ylim=(0, 100))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("users below (%)")
    figure.axes[1].legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the table, and draw the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=200, help="of 570 users each (default: 200)")
    parser.add_argument("--out", type=Path, help="draw the curves to this picture")
    parser.add_argument(
        "--ranges", type=Path, help=f"more percentiles than the three built in. {read_ranges.__doc__}"
    )
    args = parser.parse_args()
    ranges = read_ranges(args.ranges) if args.ranges else COMPANIES
    samples = {curve: values for channel in CHANNELS for curve, values in sample(channel, args.drops).items()}
    print("| dB | 5% | 50% | 95% | Outside the range |\n|---|---|---|---|---|")
    for (channel, metric), values in samples.items():
        cells = (
            f"{np.percentile(values, level):.1f} ({low:.1f} to {high:.1f})"
            for level, (low, high) in COMPANIES[channel, metric].items()
        )
        worst = outside_db(values, ranges[channel, metric])
        print(
            f"| {CHANNELS[channel]}, {METRICS[metric]} | {' | '.join(cells)} | {worst:.2f} |".replace(
                "-", "−"
            )
        )
    worst = max(outside_db(samples[curve], ranges[curve]) for curve in samples)
    print(
        f"\nWorst distance from the companies' range, at {sum(map(len, ranges.values()))} points: {worst:.2f} dB"
    )
    if args.out:
        draw(samples, ranges, args.out)


if __name__ == "__main__":
    main()
