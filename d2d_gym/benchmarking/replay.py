"""Whether the reference scores still hold: a few of their episodes are played again."""

from collections.abc import Iterable, Sequence

import numpy as np

from d2d_gym.benchmarking.references import References
from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_policy
from d2d_gym.evaluation.episode import play
from d2d_gym.evaluation.folder.reading import scenario_difference
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.scenario import PRESETS

# A rule of the paper, a rule that reads most of the snapshot, and an agent that reads the observation.
REPLAYED = ("ceea", "margin", "pretrained")
REPLAYED_SEEDS = range(5)
EXACT = 1e-9
# The 3GPP channels are float32, so a processor without fused multiply-add moves a score by about 1e-7. In about one
# episode of twenty that tips a decision, and the score then moves by up to 5e-4.
_USUAL_ROUNDING, _TIPPED_DECISION = 2e-5, 5e-3


def check_references(
    references: References, labels: Iterable[str] = REPLAYED, seeds: Sequence[int] = REPLAYED_SEEDS
) -> float:
    """Play these rows on these seeds, and return the largest difference from their stored scores.

    Raises:
        InputError: The scenario or a score differs by more than another processor's rounding explains.
    """
    task = PRESETS[references.task]
    if difference := scenario_difference(references.scenario, scenario_to_dict(task)):
        raise _stale(references, f"they were measured with {difference}")
    usual, most = (_USUAL_ROUNDING, _TIPPED_DECISION) if task.needs_gains else (EXACT, EXACT)
    largest = 0.0
    for label in labels:
        row = references.rows[label]
        now = [play(load_policy(row.policy, task), task, seed)[0]["score"] for seed in seeds]
        stored = row.scores[0, list(seeds)]
        errors = np.abs(now - stored)
        if not (np.median(errors) <= usual and errors.max() <= most):  # also true for NaN
            k = errors.argmax()
            raise _stale(
                references, f"on seed {seeds[k]}, {label} now scores {now[k]:.9f}, not {stored[k]:.9f}"
            )
        largest = max(largest, float(errors.max()))
    return largest


def _stale(references: References, reason: str) -> InputError:
    return InputError(
        f"the reference scores of {references.task} no longer hold: {reason}. The simulator or that policy has "
        "changed. Undo the change, play the baselines anew with d2d-gym compare, or in a checkout measure the "
        "scores again with python benchmarks/reference_scores.py"
    )
