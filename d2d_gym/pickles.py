"""The format number of pickles, by which an earlier one is brought up to date and a later one is refused.

Format 1 is that of 0.1.0 and 0.2.0, whose pickles name neither a format nor a release. Format 2 begins with 0.3.0,
whose pickles may name only the release. Format 3 keeps the truth, the history and the reports apart.
A new release keeps the number unless the pickled attributes change.
"""

from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.version import __version__

# Raise it when the attributes of a `Versioned` class change, and give that class's `_upgrade` a new case.
FORMAT = 3
_FORMAT_KEY, _RELEASE_KEY = "d2d_gym_format", "d2d_gym_version"


class Versioned:
    """A class whose pickles hold their format, and the release that made them so that a refusal can name it."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _FORMAT_KEY: FORMAT, _RELEASE_KEY: __version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        release = state.pop(_RELEASE_KEY, None)
        found = state.pop(_FORMAT_KEY, 1 if release is None else 2)
        if found > FORMAT:
            raise InputError(
                f"this {type(self).__name__} was pickled by d2d-gym {release} in format {found}, and d2d-gym "
                f"{__version__} reads formats up to {FORMAT}: upgrade d2d-gym"
            )
        vars(self).update(state)
        if found < FORMAT:
            self._upgrade(found)

    def _upgrade(self, from_format: int) -> None:
        """Turn the attributes of an earlier format into today's. The objects that they hold are already upgraded.

        All classes share the format number, so this is also called for formats in which this class was as it is now.
        """
        raise NotImplementedError
