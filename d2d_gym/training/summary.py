"""How far the runs in a folder have come, from their stored files."""

import json
from pathlib import Path

from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.trained_on import trained_on
from d2d_gym.evaluation.task_names import task_name
from d2d_gym.training.folder import DESCRIPTION, SEEDS
from d2d_gym.training.progress import CSV, read_rows


def summary(folder: Path) -> str:
    """The algorithm and the task of a run or a group, and a line for each seed. No own code or trace is needed."""
    path = folder / (SEEDS if (folder / SEEDS).exists() else DESCRIPTION)
    try:
        facts = json.loads(path.read_bytes())
        settings = facts["settings"]
        runs = {seed: folder / f"seed-{seed:d}" for seed in facts.get("seeds", ())}
        runs = runs or {settings["seed"]: folder}
        known = trained_on(next(iter(runs.values())))
        task = task_name(facts["scenario"], known.env if known else None)
        heading = f"{settings.get('algo', 'ppo')} on {task}, with a budget of {settings['steps']:,} steps."
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    return "\n".join([heading, *(f"seed {seed}: {_progress(run)}" for seed, run in runs.items())])


def _progress(folder: Path) -> str:
    rows = read_rows(folder / CSV)
    validated = [row for row in rows if "validation_score" in row]
    if not validated:
        return "not validated yet"
    best = max(validated, key=lambda row: row["validation_score"])
    score = f"{best['validation_score']:z.4f} at {best['steps']:,.0f} steps"
    return f"{rows[-1]['steps']:,.0f} steps done; the best validation score is {score}"
