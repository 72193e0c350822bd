"""Telling which release pickled an object, so that an earlier one's can be brought up to date."""

from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.version import __version__

_KEY = "d2d_gym_version"


class Versioned:
    """A class whose pickles name the release that made them. Those of 0.1.0 and 0.2.0 name none."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _KEY: __version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop(_KEY, None)
        if version not in (None, __version__):
            raise InputError(
                f"this {type(self).__name__} was pickled by d2d-gym {version}, and cannot be loaded by "
                f"{__version__}: load it with d2d-gym {version}"
            )
        vars(self).update(state)
        if version is None:
            self._upgrade()

    def _upgrade(self) -> None:
        """Turn the attributes of 0.1.0 or 0.2.0 into today's."""
        raise NotImplementedError
