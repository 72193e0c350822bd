"""What only a map can get wrong: a number in the place of a hole, and gains that do not lie around their sites."""

import itertools
from typing import NamedTuple

import numpy as np

from d2d_gym.scenario import Scenario, Site
from d2d_gym.scenario.decibels import SILENT_DB, gain_doubts
from d2d_gym.scenario.parts import MapLike

_CELLS_JUDGED, _GAINS_JUDGED = 2000, 200_000  # of one site, and of all
_FEWEST_CELLS = 60  # to fit a site's gains by
_STRONGEST_MARK_DB, _ABSURD_DB = -130.0, -500.0  # A gain under the second is a mark however rare it is.
# The weights of the two misfits. They were chosen on crops of Munich and on made-up maps of tilted sectors, so that
# no sound map reaches an evidence of 1.
_WEIGHTS = np.array([0.7, 0.5])
_MOVED_ERROR = 0.15  # Gains lie around another point if a fit there leaves less than this share of the error.
_KNOTS = 14  # of the fitted law of distance
_NOISE_DB2 = 0.25  # added to each squared error, so that fits which are both near perfect count as equal
_OFF_BEAM_DB = 20.0
_AS_GIVEN = (False, False, False)  # neither transposed nor flipped


class _Layer(NamedTuple):
    """Some of a site's traced cells."""

    number: int
    site: Site
    row: np.ndarray
    column: np.ndarray
    gain_db: np.ndarray

    def where(self, kept: np.ndarray) -> "_Layer":
        return self._replace(row=self.row[kept], column=self.column[kept], gain_db=self.gain_db[kept])


def _sample(town: MapLike, number: int) -> _Layer:
    gain_db = town.gain_db[number]
    cells = np.flatnonzero(gain_db > -np.inf)
    count = min(len(cells), _CELLS_JUDGED, _GAINS_JUDGED // len(town.sites))
    row, column = np.divmod(
        np.random.default_rng(number).choice(cells, count, replace=False), gain_db.shape[1]
    )
    return _Layer(number, town.sites[number], row, column, gain_db[row, column].astype(float))


def _offsets_m(town: MapLike, layer: _Layer, turn: tuple[bool, ...] = _AS_GIVEN) -> np.ndarray:
    """From the site to each cell, as east + i north, once the map is transposed, flipped in x and flipped in y."""
    transposed, in_x, in_y = turn
    row, column = (layer.column, layer.row) if transposed else (layer.row, layer.column)
    x_m, y_m = town.x_m[~column if in_x else column], town.y_m[~row if in_y else row]
    return x_m - layer.site.x_m + 1j * (y_m - layer.site.y_m)


def _mark_db(gain_db: np.ndarray) -> float | None:
    """A weak value that is far more frequent than those next to it, unless it is a floor that the gains sink to."""
    values_db, counts = np.unique(gain_db, return_counts=True)
    beside = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
    frequent = (counts >= max(10, len(gain_db) / 1000)) & (counts > 5 * beside)
    absurd = (values_db < _ABSURD_DB) & (values_db[-1] > SILENT_DB)
    marks = (frequent & (values_db <= _STRONGEST_MARK_DB)) | absurd
    others_db = gain_db[gain_db > values_db[0]]
    if not len(others_db) or (others_db < values_db[0] + 3).mean() > 0.005:
        marks[0] = absurd[0]
    return float(values_db[(counts * marks).argmax()]) if marks.any() else None


def _error_db2(offset_m: np.ndarray, gain_db: np.ndarray) -> float:
    """The mean squared error of a law of distance plus a law of direction, which suits a tilted sector too."""
    log_m, angle = np.log10(np.abs(offset_m) + 10), np.angle(offset_m)[:, None] * [1, 2, 3]
    knots, step = np.linspace(log_m.min(), log_m.max() + 1e-6, _KNOTS, retstep=True)
    terms = np.hstack(
        [np.maximum(1 - np.abs(log_m[:, None] - knots) / step, 0), np.cos(angle), np.sin(angle)]
    )
    centred_db = gain_db - gain_db.mean()
    factors = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T @ centred_db)
    return float(np.mean((centred_db - terms @ factors) ** 2)) + _NOISE_DB2


def _peak_m(town: MapLike, layer: _Layer) -> complex:
    """From the site to the middle of its strongest cells."""
    offset_m = _offsets_m(town, layer)[np.argsort(layer.gain_db)[-5:]]
    return complex(np.median(offset_m.real), np.median(offset_m.imag))


def _misfit(town: MapLike, layers: list[_Layer], turn: tuple[bool, ...] = _AS_GIVEN) -> float:
    """How badly the gains lie around their sites: by the error of a fit, and by how far off the strongest are.

    It grows with the root of the masts, as each is evidence of its own. A difference of 1 is taken as no chance.
    """
    misfits = []
    for layer in layers:
        offset_m = _offsets_m(town, layer, turn)
        strongest_m = np.median(np.abs(offset_m[np.argsort(layer.gain_db)[-5:]]))
        misfits.append(np.log([_error_db2(offset_m, layer.gain_db), strongest_m + 20]) @ _WEIGHTS)
    return float(np.mean(misfits) * len({(layer.site.x_m, layer.site.y_m) for layer in layers}) ** 0.5)


def _turned(town: MapLike, layers: list[_Layer]) -> list[str]:
    """A message if the gains lie around their sites much better once the map is flipped or transposed."""
    square = len(town.x_m) == len(town.y_m)
    turns = list(itertools.product([False, True][: 1 + square], [False, True], [False, True]))
    misfits = [_misfit(town, layers, turn) for turn in turns]
    if misfits[0] - min(misfits) < 1:
        return []
    best = next(turn for turn, misfit in zip(turns, misfits, strict=True) if misfit < min(misfits) + 0.01)
    fault = " and ".join(itertools.compress(("transposed", "flipped in x", "flipped in y"), best))
    remedy = "".join(itertools.compress((".transpose(0, 2, 1)", "[:, :, ::-1]", "[:, ::-1]"), best))
    return [
        f"the radio map seems {fault}: its gains lie around their sites only as gain_db{remedy}. It must be "
        "(sites, y, x) from the south-west corner, and so must the streets and buildings"
    ]


def _reordered(town: MapLike, layers: list[_Layer]) -> list[str]:
    """A message if gains lie much better around other sites, whose own gains lie elsewhere too."""
    places = np.array([complex(layer.site.x_m, layer.site.y_m) for layer in layers])
    nearest = [np.abs(places - places[k] - _peak_m(town, layer)).argmin() for k, layer in enumerate(layers)]
    astray = np.flatnonzero(places[nearest] != places)
    swapped = [k for k in astray if places[nearest[k]] in places[astray]]
    given, other = (
        [layers[k] for k in swapped],
        [layers[k]._replace(site=layers[nearest[k]].site) for k in swapped],
    )
    if not swapped or _misfit(town, given) - _misfit(town, other) < 1.5:  # more than 1, as these were picked
        return []
    return [
        f"the radio map's gains of site {given[0].number} lie around site {layers[nearest[swapped[0]]].number}: list "
        "the sites in the order of the layers of gain_db"
    ]


def _moved(town: MapLike, layers: list[_Layer]) -> list[str]:
    """A message if a site's gains lie around their strongest cells much better than around the site."""
    for layer in layers:
        offset_m, peak_m = _offsets_m(town, layer), _peak_m(town, layer)
        if abs(peak_m) < max(50, 3 * max(town.cell_m)):
            continue
        if _error_db2(offset_m - peak_m, layer.gain_db) < _MOVED_ERROR * _error_db2(offset_m, layer.gain_db):
            x_m, y_m = layer.site.x_m, layer.site.y_m
            return [
                f"the radio map's gains of site {layer.number} lie around ({x_m + peak_m.real:.0f}, "
                f"{y_m + peak_m.imag:.0f}), but the site is at ({x_m:.0f}, {y_m:.0f}): check the order of the sites, "
                "and that they share their coordinates with x_m and y_m"
            ]
    return []


def _misaimed(town: MapLike, layers: list[_Layer]) -> list[str]:
    """A message if a sector is far stronger in another sixth of the circle than in that of its azimuth."""
    for layer in layers:
        if (azimuth_deg := layer.site.azimuth_deg) is None:
            continue
        offset_m = _offsets_m(town, layer)
        sixth = np.round((90 - np.angle(offset_m, deg=True) - azimuth_deg) / 60) % 6
        lift_db = layer.gain_db + 20 * np.log10(np.abs(offset_m) + 10)  # over free space, but for a constant
        best_db = {k: np.percentile(lift_db[sixth == k], 95) for k in range(6) if (sixth == k).sum() >= 20}
        if (
            0 in best_db
            and best_db[most := max(best_db, key=best_db.__getitem__)] > best_db[0] + _OFF_BEAM_DB
        ):
            return [
                f"site {layer.number} of the radio map has azimuth_deg={azimuth_deg:.0f}, but its gains point to about "
                f"{(azimuth_deg + 60 * most) % 360:.0f}: azimuths count clockwise from north, and must be those that "
                "were traced. Otherwise the map may be flipped"
            ]
    return []


def map_doubts(town: MapLike) -> list[str]:
    """A message for each way in which the map is implausible."""
    layers, found = [_sample(town, number) for number in range(len(town.sites))], []
    if (mark_db := _mark_db(np.concatenate([layer.gain_db for layer in layers]))) is not None:
        found.append(
            f"{np.count_nonzero(town.gain_db == mark_db):,} gains of the radio map are exactly {mark_db:g} dB, which "
            'looks like a mark for "no path". They count as they stand: make them NaN to have them filled as holes'
        )
        layers = [layer.where(layer.gain_db != mark_db) for layer in layers]
    gain_db = np.concatenate([layer.gain_db for layer in layers])
    distance_m = np.abs(np.concatenate([_offsets_m(town, layer) for layer in layers]))
    ghz = town.carrier_ghz or Scenario.carrier_ghz
    heard = [layer.where(layer.gain_db > SILENT_DB) for layer in layers]
    heard = [layer for layer in heard if len(layer.gain_db) >= _FEWEST_CELLS]
    for check in (_turned, _reordered, _moved, _misaimed) if heard else ():
        if misplaced := check(town, heard):
            return found + misplaced
    # A beam may miss the near cells and hit the far ones, so the trend counts only where no antenna explains the gains.
    error_db2 = sum(_error_db2(_offsets_m(town, layer), layer.gain_db) for layer in heard)
    unexplained = error_db2 > 0.8 * sum(layer.gain_db.var() for layer in heard)
    return found + gain_doubts("the radio map", gain_db, distance_m, ghz, sites=True, trend=bool(unexplained))
