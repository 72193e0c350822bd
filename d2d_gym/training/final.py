"""The comparison that ends `d2d-gym train`: the best agent, the same before training, and the baselines."""

import sys
from typing import Any

from d2d_gym.agents.storage import UNTRAINED
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Comparison, compare
from d2d_gym.training.folder import COMPARISON, locked, set_comparison_aside
from d2d_gym.training.group import RunGroup
from d2d_gym.training.run import Run


def final_comparison(
    training: Run | RunGroup,
    labels: tuple[str, str],
    baselines: dict[str, Any],
    episodes: int,
    **options: Any,
) -> Comparison:
    """Compare on the seeds from 0, into the run's folder. An earlier comparison is continued, or else renamed.

    Args:
        training: A run, or a group of them, that has ended.
        labels: Of the trained agent and of the untrained one.
        baselines: By label.
        episodes: The number of seeds.
        **options: More arguments of `compare`.
    """
    folder, out = training.folder, training.folder / COMPARISON
    untrained: Any = folder / UNTRAINED
    if isinstance(training, RunGroup):
        untrained = [run.folder / UNTRAINED for run in training.runs()]
    policies = dict(zip(labels, (folder, untrained), strict=True)) | baselines
    for_throughput = () if training.scenario.energy_weight else ("load", "calb")
    reference = next((rule for rule in for_throughput if rule in baselines), None)
    options |= {"scenario": training.scenario, "out": out, "reference": reference}
    with locked(folder):  # so that the run is not extended meanwhile
        begun = out.is_dir()
        try:
            return compare(policies, range(episodes), **options)
        except InputError as error:
            # An error that names the folder means that `compare` cannot continue what is in it.
            if not begun or str(out) not in str(error):
                raise
        earlier = set_comparison_aside(folder, f"{COMPARISON}-earlier")
        print(
            f"The earlier comparison cannot be continued by this one; it is kept as {earlier}",
            file=sys.stderr,
        )
        return compare(policies, range(episodes), **options)
