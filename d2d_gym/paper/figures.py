"""The paper's five result figures, and CaLB's sensitivity. Crosses mark values that the paper states."""

from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from d2d_gym.evaluation.report.figures import COLOURS, MARKERS, STYLE
from d2d_gym.evaluation.report.stats import estimate
from d2d_gym.io.files import atomic_path
from d2d_gym.paper import cases, claims
from d2d_gym.paper.cases import CALB, CEEA, CORE, ECORE, NAMES, NONE
from d2d_gym.paper.measure import Case
from d2d_gym.paper.study import Study

_COLOUR = dict(zip((ECORE, CALB, CEEA, CORE, *cases.CS, NONE), COLOURS[:-1], strict=True))  # black is taken
_STATED: dict[str, Any] = {"color": "black", "marker": "x", "linestyle": "", "zorder": 5}
_SHARES = np.linspace(0, 1, 1001)
_SIZE_IN = (6.4, 4.0)


def _stated_for(case: Case) -> dict[str, Any]:
    return _STATED | {"color": _COLOUR[case]}


def _axes(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(_SIZE_IN, layout="constrained")
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def spectral_efficiency(study: Study) -> Figure:
    """Bit/s/Hz of each policy at 60 users, downlink and in both bands."""
    figure, axes = _axes("", "Spectral efficiency (bit/s/Hz)")
    shown = (NONE, *cases.TABLE)
    x = np.arange(len(shown))
    for k, (label, read) in enumerate((("Downlink", study.se_dl), ("Both bands", study.se_total))):
        value, low, high = np.array([estimate(read(case)) for case in shown]).T
        axes.bar(x + 0.4 * k - 0.2, value, 0.4, color=COLOURS[(5, 1)[k]], label=label)
        axes.vlines(x + 0.4 * k - 0.2, low, high, color="#555555")
    stated_x = [shown.index(case) - 0.2 for case in claims.SE_DL]
    axes.plot(stated_x, list(claims.SE_DL.values()), label="Paper", **_STATED)
    axes.set_xticks(x, [NAMES[case].replace(" ", "\n") for case in shown])
    axes.grid(visible=False, axis="x")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def throughput(study: Study) -> Figure:
    """Downlink throughput against the number of users."""
    figure, axes = _axes("Users", "Downlink throughput (Mbit/s)")
    users = cases.SWEEP_USERS
    for case, marker in zip(cases.SWEEP, MARKERS, strict=False):
        value, low, high = np.array([estimate(study.throughput(case.at(n)) / 1e6) for n in users]).T
        label = NAMES[case] + (" (reconstruction)" if case in cases.CS else "")
        axes.plot(users, value, color=_COLOUR[case], marker=marker, markersize=4, label=label)
        axes.fill_between(users, low, high, color=_COLOUR[case], alpha=0.15, linewidth=0)
    direct = study.throughput(NONE.at(140))[0] / 1e6
    for case, gain in claims.THROUGHPUT_GAIN_PERCENT.items():
        axes.plot(144, direct * (1 + gain / 100), **_stated_for(case))
    axes.plot([], [], label="Paper's gain at 140 users", **_STATED)
    axes.set_ylim(bottom=0)
    axes.legend(fontsize=8, loc="lower right", ncols=2)
    return figure


def _cdf(axes: Axes, study: Study, case: Case, key: str, scale: float, **look: Any) -> None:
    look = {"color": _COLOUR.get(case), "label": NAMES[case]} | look
    axes.plot(scale * np.quantile(study.samples[case][key], _SHARES), _SHARES, **look)


def overconsumption(study: Study) -> Figure:
    """The distribution of the users' overconsumption."""
    figure = Figure(_SIZE_IN, layout="constrained")
    whole, tail = figure.subplots(1, 2)
    for axes in (whole, tail):
        for case in claims.P99_PERCENT:
            _cdf(axes, study, case, "overconsumption", 100)
    for case, percent in claims.P99_PERCENT.items():
        tail.plot(percent, 0.99, **_stated_for(case))
    whole.plot([], [], label="Paper", **_STATED)
    whole.set(xlim=(-100, 200), ylabel="Share of users at or below")
    tail.set(xlim=(0, 400), ylim=(0.95, 1))
    whole.legend(loc="lower right")
    figure.supxlabel("Overconsumption (%): all users, and the top 5%", size="medium")
    return figure


def _efficiency_cdfs(study: Study, looks: dict[Case, dict[str, Any]]) -> Figure:
    figure, axes = _axes("Energy efficiency (Mbit/J)", "Share of users at or below")
    for case, look in looks.items():
        _cdf(axes, study, case, "bits_per_j", 1e-6, **look)
    axes.set_xlim(0, max(np.quantile(study.samples[case]["bits_per_j"], 0.998) for case in looks) / 1e6)
    axes.legend(loc="lower right")
    return figure


def energy_efficiency(study: Study) -> Figure:
    """The distribution of the users' bits per joule."""
    return _efficiency_cdfs(study, {case: {} for case in cases.ENERGY})


def ceea_budgets(study: Study) -> Figure:
    """The distribution of bits per joule under CEEa with each w."""
    looks: dict[Case, dict[str, Any]] = {
        case: {"color": _COLOUR[CEEA], "linestyle": dashes, "label": f"CEEa w={w}"}
        for (w, case), dashes in zip(cases.CEEA_BY_W.items(), ("-", "--", ":"), strict=True)
    }
    return _efficiency_cdfs(study, looks | {ECORE: {}})


def calb_sensitivity(study: Study) -> Figure:
    """How CaLB's throughput changes with its two thresholds."""
    figure = Figure(_SIZE_IN, layout="constrained")
    panels = figure.subplots(1, len(cases.SENSITIVITY_USERS), sharey=True)
    for axes, n in zip(panels, cases.SENSITIVITY_USERS, strict=True):
        for u, colour, marker in zip(cases.N_U_MIN, COLOURS, MARKERS, strict=False):
            changes = [100 * claims.calb_change(study, d, u, n)[0] for d in cases.N_D_MIN]
            axes.plot(cases.N_D_MIN, changes, color=colour, marker=marker, label=f"n_u_min={u}")
        axes.axhspan(-2, 2, color="#7f7f7f", alpha=0.1, linewidth=0, label="Paper: below 2%")
        axes.set(xlabel="n_d_min", xticks=cases.N_D_MIN[1:], title=f"{n} users")
        axes.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("Change in CaLB's throughput (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), fontsize=9, loc="outside lower center", ncols=4)
    return figure


FIGURES = {
    spectral_efficiency: "Spectral efficiency at 60 users",
    throughput: "Downlink throughput against users",
    overconsumption: "CDF of overconsumption at 60 users",
    energy_efficiency: "CDF of energy efficiency at 60 users",
    ceea_budgets: "CDF of energy efficiency under CEEa, by budget",
    calb_sensitivity: "CaLB's sensitivity to its thresholds",
}
SUFFIXES = ("png", "pdf")


def save_figures(study: Study, folder: Path) -> None:
    """Write each figure as PNG and PDF."""
    with matplotlib.style.context(["default", STYLE, {"savefig.dpi": 120}]):
        for draw in FIGURES:
            figure = draw(study)
            for suffix in SUFFIXES:
                with atomic_path(folder / f"{draw.__name__}.{suffix}") as scratch:
                    figure.savefig(scratch, metadata={"CreationDate": None} if suffix == "pdf" else None)
