"""The files that present a comparison: tables, figures and report.html."""

import base64
import json
import math
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from d2d_gym.evaluation.folder import writing
from d2d_gym.evaluation.folder.manifest import Manifest
from d2d_gym.evaluation.report import tables
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.figures import Chart, save_figures
from d2d_gym.evaluation.report.formats import without_nan
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.scenario import Scenario


def write_report(c: Comparison, manifest: Manifest, folder: Path) -> None:
    """Write all files that derive from the episodes."""
    write_text(folder / writing.EPISODES, writing.episodes_text(c.episodes, c.scenario.file_traffic))
    if c.failures:
        write_text(folder / writing.FAILURES, "\n".join(f"{f}\n{f.traceback}" for f in c.failures))
    write_text(folder / writing.SUMMARY, writing.csv_text(_summary_rows(c)))
    if rows := _settings_rows(c, manifest):
        write_text(folder / writing.RUN_SETTINGS, writing.csv_text(rows))
    write_text(folder / writing.MARKDOWN, c.markdown())
    write_text(folder / writing.LATEX, c.latex())
    charts = save_figures(c, folder / writing.FIGURES)
    write_text(folder / writing.REPORT, _page(c, manifest, charts, folder / writing.FIGURES))


def _summary_rows(c: Comparison) -> list[list[Any]]:
    rows: list[list[Any]] = [
        ["policy", "metric", "seeds", "mean", "low", "high"]
        + ["reference", "difference", "difference_low", "difference_high", "win_rate", "runs", "task"]
    ]
    for label, summary in c.summary.items():
        for metric, estimate in summary.items():
            if math.isnan(estimate.value):
                continue
            versus: list[Any] = [None] * 5
            if label != c.reference and metric in c.metrics:
                paired = c.paired(label, metric=metric)
                versus = [c.reference, *paired.difference, paired.win_rate]
            n_seeds = len(c.values(label, metric if metric in c.metrics else "score"))
            row = [label, metric, n_seeds, *estimate, *versus, len(c.runs(label)), c.about.task]
            rows.append(without_nan(row))
    return rows


def _settings_rows(c: Comparison, manifest: Manifest) -> list[list[Any]]:
    """The headings, and each training run's mean score and hyperparameters. Without runs, nothing."""
    runs = {label: p["trained_with"] for label, p in manifest["policies"].items() if "trained_with" in p}
    names = list(dict.fromkeys(name for settings in runs.values() for name in settings))
    group_of = {run: group for group, members in c.groups.items() for run in members}
    rows = []
    for label, settings in runs.items():
        scores = c.values(label)
        values = [json.dumps(v) if isinstance(v, list | dict) else v for v in map(settings.get, names)]
        rows.append([label, group_of.get(label), float(scores.mean()) if len(scores) else None, *values])
    return [["run", "group", "score", *names], *rows] if rows else []


def _page(c: Comparison, manifest: Manifest, charts: list[Chart], figures: Path) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = resources.files("d2d_gym.evaluation.folder").joinpath("report.html.jinja").read_text("utf-8")
    default = json.loads(json.dumps(scenario_to_dict(Scenario())))
    settings = []  # each field's name, its value as text, and whether that differs from the default
    for key, value in manifest["scenario"].items():
        if key != "version" and value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            settings.append((key, text, value != default.get(key)))
    pictures = [base64.b64encode((figures / f"{chart.name}.png").read_bytes()).decode() for chart in charts]
    return environment.from_string(template).render(
        task=tables.task_line(c.about),
        caption=tables.caption(c),
        tables=tables.tables(c),
        notes=tables.notes(c),
        failures=tables.cautions(c),
        reference=c.reference,
        charts=list(zip(charts, pictures, strict=True)),
        settings=settings,
        manifest=manifest,
        seeds=tables.describe_seeds(c.seeds, most=200),
    )
