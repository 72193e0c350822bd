"""Noticing state that a policy keeps where a fresh copy does not reset it."""

import warnings
from collections.abc import Callable

from d2d_gym.errors import InputWarning
from d2d_gym.evaluation.policies.actors import Actor
from d2d_gym.evaluation.policies.fingerprint import fingerprint

_STATELESS = ("d2d_gym.baselines.", "d2d_gym.agents.", "stable_baselines3.", "sb3_contrib.")


class StateWatch:
    """Compares what an unplayed copy of a policy reads, before its first episode and after later ones.

    Args:
        label: The policy's, for the warning.
        fresh: Gives the policy as an episode would get it.
    """

    def __init__(self, label: str, fresh: Callable[[], Actor]) -> None:
        self._label, self._fresh, self.episodes = label, fresh, 0
        self._first = _state(fresh())

    def played(self) -> None:
        """Count an episode. Hashing may be slow, so it follows episodes 1, 2, 4, 8 and so on."""
        self.episodes += 1
        if not self._first or self.episodes.bit_count() != 1:
            return
        now = _state(self._fresh())
        if any(self._first.setdefault(part, digest) != digest for part, digest in now.items()):
            self._first = {}
            warnings.warn(
                f"policy {self._label!r} keeps state between episodes, as in a module's global, a class "
                "attribute or a default argument. Unless that is only a cache, its scores depend on what was "
                "played before: keep the state in attributes of the policy object",
                InputWarning,
                stacklevel=2,
            )


def _state(actor: Actor) -> dict[str, str]:
    """A digest of the policy, and of the globals of each of its own modules."""
    state = {}
    if not type(actor.policy).__module__.startswith(_STATELESS):
        state[""] = fingerprint((actor.policy, type(actor.policy)))
    for name, module in actor.code.modules.items() if actor.code else ():
        # A submodule becomes a global of its package when it is imported.
        values = (v for k, v in vars(module).items() if k[:2] != "__" and not isinstance(v, type(module)))
        state[name] = fingerprint(list(values))
    return state
