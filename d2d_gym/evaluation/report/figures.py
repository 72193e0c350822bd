"""A comparison's figures. They are drawn without pyplot, so they leave a notebook's figures and backend alone."""

import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.io.files import atomic_path

# Okabe and Ito's colours, which readers with colour blindness can tell apart, without the yellow.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7f7f7f", "#000000")
MARKERS = "osD^vP<X>h*"
_DASHES = ("-", "--", "-.")
STYLE = {
    "text.parse_math": False,  # labels may hold dollar signs
    "pdf.fonttype": 42,  # journals refuse type 3 fonts
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "savefig.dpi": 160,
}
_WIDTH_IN = 6.0
_CDF_POINTS = 1500


class Chart(NamedTuple):
    """One figure of the report."""

    name: str  # of its files
    caption: str
    draw: Callable[[Comparison], Figure]
    applies: Callable[[Comparison], Any] = lambda c: True


def _look(c: Comparison, label: str) -> dict[str, Any]:
    if label == BOUND:
        return {"color": "black", "linestyle": ":", "marker": "|"}
    k = c.policies.index(label)
    dashes = _DASHES[k // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": dashes, "marker": MARKERS[k % len(MARKERS)]}


def _short(label: str, width: int) -> str:
    return textwrap.fill(label if len(label) <= 2 * width else f"…{label[1 - 2 * width :]}", width)


def _finished(c: Comparison, labels: list[str], metric: str = "score") -> list[str]:
    return [label for label in labels if len(c.values(label, metric))]


def _panel(c: Comparison, labels: list[str], x_label: str, y_label: str, **key: Any) -> tuple[Figure, Axes]:
    """One plot above its legend. Labels are passed explicitly, or one that starts with `_` would be dropped."""
    names = [_short(label, 26) for label in labels]
    longest = max(len(line) for name in names for line in name.splitlines())
    columns = max(2, min(len(names), 62 // (longest + 7)))
    lines = sum(name.count("\n") + 1 for name in names)
    figure = Figure((_WIDTH_IN, 3.6 + 0.25 * -(-lines // columns)), layout="constrained")
    keys = [Line2D([], [], **_look(c, label) | key) for label in labels]
    figure.legend(keys, names, loc="outside lower center", ncols=columns, fontsize=10, columnspacing=1.2)
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def _compress_x(axes: Axes, detail: float) -> None:
    """If the data reach far beyond ±`detail`, where the good policies lie, squeeze the rest of the axis."""
    low, high = axes.dataLim.intervalx
    if detail <= 0 or max(-low, high) < 4 * detail:
        return
    axes.set_xscale("asinh", linear_width=detail)
    rounds = np.outer(10.0 ** np.arange(-6, 9), [1, 2, 5]).ravel()
    rounds = rounds[rounds > 0.6 * detail][:: 1 if max(-low, high) < 100 * detail else 3]
    axes.xaxis.set_major_locator(FixedLocator([*-rounds, 0, *rounds]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    axes.set_xlabel(f"{axes.get_xlabel()}, asinh scale")
    axes.autoscale()


def _mark_budget(c: Comparison, axes: Axes) -> None:
    budget = 100 * c.scenario.energy_budget
    axes.axvline(budget, color="#555555", linewidth=0.8, linestyle="--", zorder=1)
    axes.text(budget, 1.01, "budget", transform=axes.get_xaxis_transform(), ha="center", va="bottom", size=9)
    _compress_x(axes, max(budget, 10))


def _tradeoff(c: Comparison, gain: str = "prb_saving", y_label: str = "Saving in PRBs needed (%)") -> Figure:
    labels = _finished(c, c.policies)
    figure, axes = _panel(c, labels, "99th-percentile overconsumption (%)", y_label, linestyle="")
    for label in labels:
        x, y = (100 * np.array(c.summary[label][key]) for key in ("overconsumption_p99_pooled", gain))
        look = _look(c, label)
        axes.plot(x[1:], [y[0], y[0]], [x[0], x[0]], y[1:], color=look["color"], linewidth=1)  # the intervals
        axes.plot(x[0], y[0], **look, markersize=7, markeredgecolor="white", markeredgewidth=0.6, zorder=3)
    _mark_budget(c, axes)
    return figure


def _cdf(c: Comparison, samples: dict[str, np.ndarray], x_label: str, of: str) -> tuple[Figure, Axes]:
    figure, axes = _panel(c, list(samples), x_label, f"Share of {of} at or below", marker="")
    for label, values in samples.items():
        if len(values):
            ranks = np.unique(np.linspace(0, len(values) - 1, _CDF_POINTS).round().astype(int))
            x, y = np.sort(values)[ranks], (ranks + 1) / len(values)
            look: dict[str, Any] = _look(c, label) | {"marker": ""}
            axes.step(np.r_[x[0], x], np.r_[0, y], where="post", **look)
    return figure, axes


def _overconsumption_cdf(c: Comparison) -> Figure:
    samples = {label: 100 * c.overconsumption(label) for label in _finished(c, c.policies)}
    figure, axes = _cdf(c, samples, "Overconsumption (%)", "users")
    _mark_budget(c, axes)
    return figure


def _score_cdf(c: Comparison) -> Figure:
    figure, axes = _cdf(c, {label: c.values(label) for label in _finished(c, c.labels)}, "Score", "seeds")
    _compress_x(axes, axes.dataLim.x1 / 2)
    return figure


def _throughput_cdf(c: Comparison) -> Figure:
    samples = {label: c.values(label, "throughput_dl_bps") / 1e6 for label in _finished(c, c.policies)}
    return _cdf(c, samples, "Downlink throughput (Mbit/s)", "seeds")[0]


def _upt_cdf(c: Comparison) -> Figure:
    samples = {label: c.upt_bps(label) / 1e6 for label in _finished(c, c.policies)}
    figure, axes = _cdf(c, samples, "User-perceived download throughput (Mbit/s)", "users")
    axes.axhline(0.05, color="#555555", linewidth=0.8, linestyle="--", zorder=1)
    axes.text(
        1, 0.06, "5th percentile", transform=axes.get_yaxis_transform(), ha="right", va="bottom", size=9
    )
    return figure


def _compared_labels(c: Comparison) -> list[str]:
    return [label for label in c.labels if label != c.reference and len(c.paired(label).differences)]


def _paired(c: Comparison) -> Figure:
    labels = _compared_labels(c)
    figure = Figure((_WIDTH_IN, 0.6 + 0.9 * len(labels)), layout=ConstrainedLayoutEngine(h_pad=0.08))
    for label, axes in zip(labels, figure.subplots(len(labels), squeeze=False)[:, 0], strict=True):
        paired = c.paired(label)
        spread = np.random.default_rng(0).uniform(-0.7, 0.7, len(paired.differences))
        axes.axvline(0, color="black", linewidth=1)
        axes.scatter(paired.differences, spread, 12, _look(c, label)["color"], alpha=0.45, linewidths=0)
        axes.plot(paired.difference[1:], [0, 0], color="black", marker="|", markersize=10)
        axes.plot(paired.difference.value, 0, "o", color="black", markersize=4)
        axes.set(ylim=(-1, 1), yticks=[])
        axes.set_title(f"{_short(label, 44)}: wins {paired.win_rate:.0%}", loc="left", size=10, pad=2)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.tick_params(labelsize=9)
        axes.spines["left"].set_visible(False)
    axes.set_xlabel(f"Score minus that of {_short(c.reference, 36)}")
    return figure


CHARTS = (
    Chart(
        "tradeoff",
        "The saving in PRBs needed against overconsumption, with 95% intervals. Higher and further left is better.",
        _tradeoff,
        lambda c: not c.scenario.file_traffic,
    ),
    Chart(
        "cdf_upt",
        "Each user's mean throughput over its downloads, for all users of all seeds. A dropped file counts as 0.",
        _upt_cdf,
        lambda c: c.scenario.file_traffic,
    ),
    Chart(
        "tradeoff_waiting",
        "The waiting time saved against overconsumption, with 95% intervals. Higher and further left is better.",
        lambda c: _tradeoff(c, "waiting_saved", "Waiting time saved (%)"),
        lambda c: c.scenario.file_traffic,
    ),
    Chart(
        "cdf_overconsumption",
        "Each user's energy over the episode, relative to no clustering, for all users of all seeds.",
        _overconsumption_cdf,
    ),
    Chart("cdf_score", "The score of each seed.", _score_cdf),
    Chart(
        "cdf_throughput",
        "The served downlink throughput of each seed.",
        _throughput_cdf,
        lambda c: not c.scenario.file_traffic,
    ),
    Chart(
        "paired",
        "Paired differences from the reference: a dot for each seed, and in black their mean with its 95% "
        "interval. Each row has its own scale.",
        _paired,
        _compared_labels,
    ),
)


def save_figures(c: Comparison, folder: Path) -> list[Chart]:
    """Write NAME.png and NAME.pdf for each chart that has something to show, and return those charts."""
    folder.mkdir(exist_ok=True)
    shown = [chart for chart in CHARTS if chart.applies(c)]
    shown = shown if _finished(c, c.policies) else []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for chart in CHARTS:
            png, pdf = (folder / f"{chart.name}.{suffix}" for suffix in ("png", "pdf"))
            if chart not in shown:
                png.unlink(missing_ok=True)
                pdf.unlink(missing_ok=True)
                continue
            figure = chart.draw(c)
            with atomic_path(png) as scratch:
                figure.savefig(scratch)
            figure.set_layout_engine("none")  # laying out takes as long as drawing
            with atomic_path(pdf) as scratch:
                figure.savefig(scratch, metadata={"CreationDate": None})
    return shown
