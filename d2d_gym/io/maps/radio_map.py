"""`RadioMap`: each site's gain on a grid, with the town's streets and buildings if they are known."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.fields import check_number
from d2d_gym.io.maps import map_file, sionna_rt
from d2d_gym.io.maps.map_doubts import map_doubts
from d2d_gym.io.textfile import FilePath, error_at
from d2d_gym.scenario import FAR_M, Scenario, Site
from d2d_gym.scenario.decibels import check_gains_db, real_array

_UNEVEN = 0.01  # of a cell: how far a centre may lie from where an even grid has it


def _axis(name: str, values: Any) -> np.ndarray:
    centres = real_array(name, values, np.nan, float).copy()
    if centres.ndim != 1 or len(centres) < 2 or not (np.abs(centres) <= FAR_M).all():
        raise InputError(f"{name} must list the centres of two or more cells, in metres within {FAR_M:,}")
    even, size_m = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if size_m <= 0 or np.abs(centres - even).max() > _UNEVEN * size_m:
        raise InputError(
            f"{name} must ascend in equal steps; if it descends, flip it together with the grids"
        )
    return centres


def _mask(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if values is None:
        return None
    mask = np.array(np.ma.filled(values, False))
    if mask.shape != shape or mask.dtype != bool:
        raise InputError(
            f"{name} must be booleans of shape (y, x) = {shape}, got {mask.dtype} of {mask.shape}"
        )
    return mask


class RadioMap:
    """Each site's gain on a grid. Give it to a scenario as `radio_map`, and it brings its sites and its area.

    A phone has the gains of the cell that it stands in. Holes are filled as docs/how-to/channels.md describes.
    A map cannot be changed once it is made. One that is implausible, as when it is flipped, gets an `InputWarning`.

    Args:
        gain_db: (sites, len(y_m), len(x_m)), antennas included; -inf, NaN or masked in holes.
        x_m: The centres of the cells from west to east, in equal steps.
        y_m: The same from south to north.
        sites: A `Site` for each layer of `gain_db`.
        streets: (y, x) booleans: where users start and walk. By default everywhere outside the buildings.
        buildings: (y, x) booleans: what blocks the line of sight between phones.
        carrier_ghz: The frequency of the gains, if known. A scenario with another one then gets a warning.

    Attributes:
        path: The file that it was loaded from or last saved to, or None.
        digest: Changes with the map's content.

    Raises:
        InputError: For a wrong shape, gains that cannot be in dB, a site without any gain, or a map over the limit.
    """

    def __init__(
        self,
        gain_db: Any,
        x_m: Any,
        y_m: Any,
        sites: Sequence[Site],
        streets: Any = None,
        buildings: Any = None,
        *,
        carrier_ghz: float | None = None,
    ) -> None:
        self.x_m, self.y_m, self.sites = _axis("x_m", x_m), _axis("y_m", y_m), Scenario(sites=sites).sites  # type: ignore[arg-type]
        self.gain_db = self._checked_gains(real_array("gain_db", gain_db, -np.inf, np.float32))
        self.buildings = _mask("buildings", buildings, self.gain_db.shape[1:])
        self.streets = _mask("streets", streets, self.gain_db.shape[1:])
        if self.buildings is not None:
            self.streets = ~self.buildings if self.streets is None else self.streets
            if both := np.count_nonzero(self.streets & self.buildings):
                raise InputError(f"{both:,} cells are both streets and buildings: give streets & ~buildings")
        if self.streets is not None and not self.streets.any():
            raise InputError("the map has no street for users to walk on")
        self.carrier_ghz = None if carrier_ghz is None else check_number("carrier_ghz", carrier_ghz, 0.5, 100)
        self.path: Path | None = None
        content = hashlib.sha256(json.dumps(map_file.facts_of(self.sites, self.carrier_ghz)).encode())
        for name, array in self._arrays().items():
            array.flags.writeable = False
            content.update(name.encode())
            content.update(np.ascontiguousarray(array).data)
        self.digest = content.hexdigest()[:16]
        for doubt in map_doubts(self):
            warnings.warn(doubt, InputWarning, stacklevel=2)

    def _checked_gains(self, given: np.ndarray) -> np.ndarray:
        if given.shape != (shape := (len(self.sites), len(self.y_m), len(self.x_m))) or not self.sites:
            raise InputError(f"gain_db must have the shape (sites, y, x) = {shape}, got {given.shape}")
        if given.size > limits.MAX_MAP_VALUES:
            raise InputError(map_file.too_large(given.size))
        gain_db = given.astype(np.float32, order="C")
        gain_db[np.isnan(gain_db)] = -np.inf
        for site, layer in enumerate(gain_db):
            if not len(traced := layer[layer > -np.inf]):
                raise InputError(f"site {site} has no gain in any cell: leave it out, or trace more rays")
            check_gains_db("gain_db", traced)
        return gain_db

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: vars(self)[name] for name in map_file.ARRAYS if vars(self)[name] is not None}

    @property
    def cell_m(self) -> tuple[float, float]:
        """A cell's width and height."""
        width_m, height_m = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (self.x_m, self.y_m))
        return width_m, height_m

    @property
    def bounds_m(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells: x_min, y_min, x_max, y_max."""
        (west, east), (south, north) = self.x_m[[0, -1]].tolist(), self.y_m[[0, -1]].tolist()
        dx, dy = self.cell_m
        return west - dx / 2, south - dy / 2, east + dx / 2, north + dy / 2

    def save(self, path: FilePath) -> None:
        """Write the map as a `.npz` file. Runs and comparisons that use it afterwards record this path."""
        path = Path(path).expanduser()
        map_file.write(path, self._arrays(), map_file.facts_of(self.sites, self.carrier_ghz))
        self.path = path.resolve()

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` wrote. No code in the file is run.

        Raises:
            InputError: The file is missing, damaged, of a later format, over the limit, or holds pickles.
        """
        path = Path(path).expanduser()
        try:
            loaded = cls(**map_file.read(path))
        except InputError as error:
            raise error_at(path, None, error) from None
        loaded.path = path.resolve()
        return loaded

    @classmethod
    def from_sionna(cls, radio_map: Any, scene: Any) -> Self:
        """The result of Sionna RT's `RadioMapSolver`, on a level plane at the phones' height.

        The scene's transmitters become macro sites. Whatever rises above the plane is a building, and the largest
        connected area of open ground is the streets. Uneven ground and unequal powers get an `InputWarning`.

        Raises:
            InputError: The map lies on a mesh or a turned plane, or the scene's transmitters or frequency have changed
                since it was traced.
        """
        return cls(**sionna_rt.read(radio_map, scene))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RadioMap) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, _memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        size = "{:g} m by {:g} m".format(*self.cell_m)
        return (
            f"<RadioMap of {len(self.sites)} sites, {len(self.x_m):,} by {len(self.y_m):,} cells of {size}>"
        )
