"""From the rows of a site list to a scenario's sites: choose, crop, put on the map and merge."""

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.io.advice import note, setting, warn
from d2d_gym.io.coordinates import REACH_M, Origin, distances_m, middle, off_globe, project, typical
from d2d_gym.io.sites import masts
from d2d_gym.io.sites.options import SiteOptions
from d2d_gym.io.sites.rows import SiteRows
from d2d_gym.io.textfile import error_at
from d2d_gym.scenario.parts import Site

Box = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max in metres

_RADIUS_M = 2000  # around a place: a town centre
_NO_COVERAGE_M = 30_000  # no site serves from further away
_MOST_CELLS_PER_SITE = 100  # more rows than this times the limit cannot merge to fit it


class SiteChoice:
    """The rows of one operator and radio, narrowed step by step."""

    def __init__(self, found: SiteRows, options: SiteOptions) -> None:
        self.found, self.options, self.path = found, options, found.path
        self.rows, self.steps = found.rows, [f"{len(found.rows):,} rows"]
        self.origin: Origin | None = None
        self.projected = not found.geographic
        for name in ("operator", "radio"):
            self._select(name, getattr(options, name))

    def _offers(self, name: str) -> list[str]:
        """The advice for each value in the column `name`, the most frequent first."""
        counts, labels = np.bincount(self.rows[name]), self.found.labels
        common = [k for k in np.argsort(-counts, kind="stable")[:7] if counts[k] and labels[k]]
        spelt = {k: labels[k].upper() if name == "radio" else labels[k] for k in common}
        return [f"for {counts[k]:,} row(s) {setting(**{name: spelt[k]})}" for k in common[:6]]

    def _select(self, name: str, wanted: tuple[str, ...] | None) -> None:
        if wanted is None:
            return
        if not (offers := self._offers(name)):
            raise error_at(
                self.path, None, f'no column gives the {name}: name one, as in columns={{"{name}": 3}}'
            )
        kept = np.zeros(len(self.rows), bool)
        for one in wanted:  # an MNC alone will do
            codes = [k for k, text in enumerate(self.found.labels) if one in (text, text.partition("-")[2])]
            if not (fitting := np.isin(self.rows[name], codes)).any():
                raise error_at(self.path, None, f"no row has the {name} {one!r}: {'; '.join(offers)}")
            kept |= fitting
        self._keep(kept, f"of {name} {', '.join(wanted).upper() if name == 'radio' else ', '.join(wanted)}")

    def _keep(self, kept: np.ndarray, why: str) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self.steps.append(f"{len(self.rows):,} {why}")

    def _some_place(self) -> str:
        """The advice for a place that has sites, with a radius that keeps them within the limit."""
        xy = self.rows["xy"]
        if self.projected and self.found.geographic:
            xy = self.found.rows["xy"][np.searchsorted(self.found.rows["line"], self.rows["line"])]
        if self.found.geographic:
            apart_m = distances_m(xy, place := typical(xy[~off_globe(xy)]))
        else:
            place = xy[np.linalg.norm(xy - np.median(xy, axis=0), axis=1).argmin()]
            apart_m = np.linalg.norm(xy - place, axis=1)
        fitting_m = np.sort(apart_m)[limits.MAX_SITES // 2] if len(xy) > limits.MAX_SITES else np.inf
        radius_m = int(np.clip(fitting_m, 1, _RADIUS_M))
        return setting(around=[round(float(value), 6) for value in place], radius_m=radius_m)

    def fits_whole(self, origin: Origin | None) -> bool:
        """Whether all rows make one map within the limit, so that nothing need be cropped."""
        if self.options.crop != "auto" or self.options.reading.around:
            return False
        if not self.projected and (distances_m(self.rows["xy"], origin) > REACH_M).any():
            return False
        if len(self.rows) <= limits.MAX_SITES:
            return True
        if len(self.rows) > limits.MAX_SITES * _MOST_CELLS_PER_SITE:
            return False
        rows = self.rows.copy()
        if not self.projected:
            rows["xy"] = project(rows["xy"], origin, self.path, rows["line"])[0]
        return self._merged(rows) is not None

    def keep_around(self, place: tuple[float, float]) -> None:
        """Keep the rows near a place, in the file's own coordinates."""
        xy, radius_m = self.rows["xy"], self.options.reading.radius_m or _RADIUS_M
        self._check_globe()
        apart_m = distances_m(xy, place) if self.found.geographic else np.linalg.norm(xy - place, axis=1)
        if apart_m.min() > radius_m:
            raise error_at(
                self.path,
                None,
                f"the nearest site is {apart_m.min():,.0f} m from {list(place)}"
                f"{' (longitude first)' * self.found.geographic}: for a place with sites {self._some_place()}",
            )
        self._keep(apart_m <= radius_m, f"within {radius_m:,.0f} m of {list(place)}")

    def _check_globe(self) -> None:
        if self.found.geographic and off_globe(self.rows["xy"]).mean() >= 0.5:
            project(self.rows["xy"], None, self.path, self.rows["line"])  # which words the error

    def put_on_map(self, origin: Origin | None, cropping: bool) -> None:
        """Turn degrees into metres from `origin`, by default the middle of the rows. Far rows are left out."""
        if self.projected:
            return
        self._check_globe()
        xy = self.rows["xy"]
        if (distances_m(xy, origin) > REACH_M).any():
            near = distances_m(xy, origin or typical(xy[~off_globe(xy)])) <= REACH_M / 2
            strays = (~near).sum() <= max(1, 0.05 * len(near)) and near.sum() > 1
            if not (near.any() and (strays or (cropping and origin))):
                what = "spread too far for one map" if origin is None else f"are far from {list(origin)}"
                raise error_at(self.path, None, f"the sites {what}: for one place {self._some_place()}")
            if not (cropping and origin):
                lines = ", ".join(map(str, self.rows["line"][~near][:5]))
                warn(
                    self.path,
                    f"left out {(~near).sum():,} site(s) far from all others, first on line {lines}",
                )
            self._keep(near, "in reach of one map")
        self.rows = self.rows.copy()
        self.origin = origin or middle(self.rows["xy"])
        self.rows["xy"] = project(self.rows["xy"], self.origin, self.path, self.rows["line"])[0]
        self.projected = True

    def keep_near(self, box: Box, name: str) -> None:
        """Keep the rows within the margin of a rectangle. The margin begins at the nearest row."""
        xy = self.rows["xy"]
        apart_m = np.linalg.norm(xy - np.clip(xy, box[:2], box[2:]), axis=1)
        if apart_m.min() > _NO_COVERAGE_M:
            problem = f"the nearest site is {apart_m.min() / 1000:,.0f} km from the {name}"
            raise error_at(
                self.path, None, f"{problem}: move that, or for a place with sites {self._some_place()}"
            )
        frame = (
            f" (origin={[round(value, 6) for value in self.origin]})"
            if self.origin and name == "area"
            else ""
        )
        reach_m = apart_m.min() + self.options.margin_m
        self._keep(apart_m <= reach_m, f"within {reach_m:,.0f} m of the {name}{frame}")

    def _merged(self, rows: np.ndarray) -> np.ndarray | None:
        """None if the result is over the limit."""
        options, found = self.options, self.found
        if not options.sectors:
            rows = rows.copy()
            rows["azimuth"] = np.nan
        result: np.ndarray | None = rows
        if options.merge:
            result = masts.merged(
                rows, masts.merge_distance_m(options.merge_m, found.by_cell), found.estimated
            )
        return result if result is not None and len(result) <= limits.MAX_SITES else None

    def sites(self) -> tuple[Site, ...]:
        """Merge the rows that are left, and note what became of the file."""
        mixed = {n: self._offers(n) for n in ("operator", "radio") if getattr(self.options, n) is None}
        if (rows := self._merged(self.rows)) is None:
            raise error_at(
                self.path,
                None,
                f"{', '.join(self.steps)}: these make more than the limit of {limits.MAX_SITES:,} sites. Give the "
                f"scenario a smaller area or trace, or for one place {self._some_place()}",
            )
        for name, offers in mixed.items():
            if len(offers) > 1:
                warn(self.path, f"the rows of several {name}s were taken as one network: {'; '.join(offers)}")
        sites = []
        for row in rows:
            azimuth, height = (
                None if np.isnan(row[key]) else float(row[key]) for key in ("azimuth", "height")
            )
            x_m, y_m = row["xy"]
            try:
                sites.append(
                    Site(x_m, y_m, "small" if row["small"] else "macro", row["serves"], azimuth, height)
                )
            except InputError as error:
                raise error_at(self.path, row["line"], error) from None
        places, sectors = len(np.unique(rows["xy"], axis=0)), (~np.isnan(rows["azimuth"])).sum()
        result = f"{len(rows):,} sites" + f" ({sectors:,} are sectors) on {places:,} masts" * bool(sectors)
        if len(rows) < len(self.rows):
            note(self.path, f"{', '.join(self.steps)}, merged into {result}")
        elif len(self.steps) > 1:
            note(self.path, f"{', '.join(self.steps)}, kept as {result}")
        return tuple(sites)
