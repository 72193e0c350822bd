"""From the rows of a site list to a scenario's sites: choose, crop, put on the map and merge."""

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.io.advice import note, setting, warn
from d2d_gym.io.coordinates import REACH_M, Origin, distances_m, middle, off_globe, project, typical
from d2d_gym.io.sites import carriers, masts
from d2d_gym.io.sites.options import SiteOptions
from d2d_gym.io.sites.rows import SiteRows
from d2d_gym.io.sites.unread import Unread
from d2d_gym.io.textfile import error_at
from d2d_gym.scenario.parts import Site

Box = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max in metres

_RADIUS_M = 2000  # the default radius for the option `around`: about a town centre
_NO_COVERAGE_M = 30_000  # no site serves from further away
_MOST_CELLS_PER_SITE = 100  # more rows than this times the limit cannot merge to fit it


class SiteChoice:
    """The rows of one operator, radio and carrier, narrowed step by step."""

    def __init__(self, found: SiteRows, options: SiteOptions) -> None:
        self.found, self.options, self.path = found, options, found.path
        self.rows = np.concatenate([found.rows, found.unplaced]) if len(found.unplaced) else found.rows
        self.steps = [f"{len(self.rows):,} rows"]
        self.origin: Origin | None = None
        self.projected = not found.geographic
        for name in ("operator", "radio"):
            self._select(name, getattr(options, name))
        if options.carrier:
            self._select_carriers(options.carrier)
        placed = ~np.isnan(self.rows["xy"]).any(axis=1)
        self._unplaced_lines = np.unique(self.rows["line"][~placed])
        if not placed.any():
            self.report_unplaced(by_place=False)
        self._keep(placed, "with a position")

    def report_unplaced(self, by_place: bool) -> None:
        """Refuse chosen rows that lack a position. If only the rows of one place are wanted, warn of them."""
        if not len(lines := self._unplaced_lines):
            return
        if not by_place:
            raise error_at(self.path, lines[0], "the site has no position")
        warn(self.path, f"left out {len(lines):,} row(s) without a position, first on line {lines[0]}")

    def _error(self, problem: str) -> InputError:
        return error_at(self.path, None, problem)

    def _proposals(self, name: str) -> list[str]:
        """A proposed option for each of the most frequent operators or radios, as `name` says."""
        counts, labels = np.bincount(self.rows[name]), self.found.labels
        common = [k for k in np.argsort(-counts, kind="stable")[:7] if counts[k] and labels[k]]
        spelt = {k: labels[k].upper() if name == "radio" else labels[k] for k in common}
        return [f"for {counts[k]:,} row(s) {setting(**{name: spelt[k]})}" for k in common[:6]]

    def _select(self, name: str, wanted: tuple[str, ...] | None) -> None:
        if wanted is None:
            return
        if not (advice := self._proposals(name)):
            raise self._error(f'no column gives the {name}: name one, as in columns={{"{name}": 3}}')
        kept = np.zeros(len(self.rows), bool)
        for one in wanted:  # an operator also matches by its MNC alone
            codes = [k for k, text in enumerate(self.found.labels) if one in (text, text.partition("-")[2])]
            if not (fitting := np.isin(self.rows[name], codes)).any():
                raise self._error(f"no row has the {name} {one!r}: {'; '.join(advice)}")
            kept |= fitting
        self._keep(kept, f"of {name} {', '.join(wanted).upper() if name == 'radio' else ', '.join(wanted)}")

    def _carrier_proposals(self) -> str:
        """A proposed option for each of the most frequent carriers."""
        counts = list(carriers.counts(self.rows, self.found.labels).items())
        listed = [f"for {n:,} row(s) {setting(carrier=carriers.as_option(name))}" for name, n in counts[:8]]
        rest = [f"{len(counts) - 8:,} more have fewer rows"] * (len(counts) > 8)
        return "; ".join(listed + rest + self.found.other_carriers[:2])

    def _select_carriers(self, wanted: tuple[str, ...]) -> None:
        labels, chosen = self.found.labels, []
        if not (known := carriers.counts(self.rows, labels)):
            raise self._error('no column gives the carrier: name one, as in columns={"carrier": 3}')
        for one in wanted:
            if not (fitting := carriers.matching(one, known)):
                problem = f"no row has the carrier {carriers.as_option(one)!r} in {self.found.headings['carrier']!r}"
                raise self._error(f"{problem}: {self._carrier_proposals()}")
            chosen += fitting
        self._keep(carriers.rows_on(chosen, self.rows, labels), f"on carrier {', '.join(chosen).upper()}")

    def _keep(self, kept: np.ndarray, why: str) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self.steps.append(f"{len(self.rows):,} {why}")

    def _some_place(self) -> str:
        """Proposed options `around` and `radius_m` that select some of the sites, and no more than the limit."""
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
        return self._merged(rows[self._one_carrier(rows)[0]]) is not None

    def keep_around(self, place: tuple[float, float]) -> None:
        """Keep the rows near a place, in the file's own coordinates."""
        xy, radius_m = self.rows["xy"], self.options.reading.radius_m or _RADIUS_M
        self._check_globe()
        apart_m = distances_m(xy, place) if self.found.geographic else np.linalg.norm(xy - place, axis=1)
        if apart_m.min() > radius_m:
            where = f"{list(place)}{' (longitude first)' * self.found.geographic}"
            problem = f"the nearest site is {apart_m.min():,.0f} m from {where}"
            raise self._error(f"{problem}: for a place with sites {self._some_place()}")
        self._keep(apart_m <= radius_m, f"within {radius_m:,.0f} m of {list(place)}")

    def _check_globe(self) -> None:
        if self.found.geographic and off_globe(self.rows["xy"]).mean() >= 0.5:
            project(self.rows["xy"], None, self.path, self.rows["line"])  # raises the error for such points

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
                raise self._error(f"the sites {what}: for one place {self._some_place()}")
            if not (cropping and origin):
                far = self.rows["line"][~near]
                lines = ", ".join(map(str, far[:5]))
                warn(self.path, f"left out {len(far):,} site(s) far from all others, first on line {lines}")
            self._keep(near, "in reach of one map")
        self.rows = self.rows.copy()
        self.origin = origin or middle(self.rows["xy"])
        self.rows["xy"] = project(self.rows["xy"], self.origin, self.path, self.rows["line"])[0]
        self.projected = True

    def keep_near(self, box: Box, name: str) -> None:
        """Keep the rows that are at most `margin_m` further from the rectangle than the nearest row is."""
        xy = self.rows["xy"]
        apart_m = np.linalg.norm(xy - np.clip(xy, box[:2], box[2:]), axis=1)
        if apart_m.min() > _NO_COVERAGE_M:
            problem = f"the nearest site is {apart_m.min() / 1000:,.0f} km from the {name}"
            raise self._error(f"{problem}: move that, or for a place with sites {self._some_place()}")
        if self.origin and name == "area":
            name += f" (origin={[round(value, 6) for value in self.origin]})"
        reach_m = apart_m.min() + self.options.margin_m
        self._keep(apart_m <= reach_m, f"within {reach_m:,.0f} m of the {name}")

    def _placed(self, rows: np.ndarray) -> np.ndarray | None:
        """The rows on their masts, or None if the masts are more than the limit of sites."""
        if not self.options.sectors:
            rows = rows.copy()
            rows["azimuth"] = np.nan
        within_m = masts.merge_distance_m(self.options.merge_m, self.found.by_cell)
        return masts.placed(rows, within_m, self.found.estimated) if self.options.merge else rows

    def _merged(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows merged as the options ask, and the one that each went into; None if they exceed the limit."""
        if (placed := self._placed(rows)) is None:
            return None
        into = (
            masts.merged_into(placed, self.options.merge_deg) if self.options.merge else np.arange(len(rows))
        )
        kept, site_of = np.unique(into, return_inverse=True)
        return (placed[kept], site_of) if len(kept) <= limits.MAX_SITES else None

    def _one_carrier(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """A mask of the rows to keep if no carrier was chosen, and the carriers that it chose.

        A tier keeps only its most frequent carrier if the others would add sectors within a beam of each other.
        """
        options, labels = self.options, self.found.labels
        kept, chosen = np.ones(len(rows), bool), list[str]()
        if options.carrier or not options.merge or len(carriers.counts(rows, labels)) < 2:
            return kept, chosen
        if (placed := self._placed(rows)) is None:
            return kept, chosen
        for tier in (~rows["small"], rows["small"]):
            own = placed[tier]
            if len(known := carriers.counts(own, labels)) > 1 and self._stacked(own):
                best = max(list(known)[:20], key=lambda name: self._sectors_on(name, own))
                unstated = ~carriers.rows_on(known, own, labels)
                on_best = carriers.rows_on([best], own, labels)
                kept[tier] = on_best | (unstated & ~np.isin(own["mast"], own["mast"][on_best]))
                chosen.append(best)
        return kept, list(dict.fromkeys(chosen))

    def _stacked(self, placed: np.ndarray) -> bool:
        """Whether some mast has sectors of different carriers within a beam of each other."""
        sectors = placed[np.unique(masts.merged_into(placed, self.options.merge_deg))]
        return bool(
            (sectors["carrier"][masts.merged_into(sectors, masts.BEAM_DEG)] != sectors["carrier"]).any()
        )

    def _sectors_on(self, carrier: str, placed: np.ndarray) -> int:
        rows = placed[carriers.rows_on([carrier], placed, self.found.labels)]
        return len(np.unique(np.stack([rows["mast"], np.nan_to_num(rows["azimuth"], nan=-1)], 1), axis=0))

    def _settle_carriers(self) -> str:
        """Keep one carrier where several would be stacked. Returns the warning, or "" if there is only one."""
        labels, heading = self.found.labels, self.found.headings.get("carrier")
        counts = carriers.counts(self.rows, labels)
        if (
            self.options.carrier
            or min(counts.values(), default=len(self.rows)) == len(self.rows)
            or len(counts) < 2
        ):
            return ""
        advice, (kept, chosen) = self._carrier_proposals(), self._one_carrier(self.rows)
        if not chosen:
            return f"the rows of {len(counts):,} carriers in {heading!r} were taken as one network: {advice}"
        names = " and ".join(chosen).upper()
        operators = self._proposals("operator")
        self._keep(kept, f"on carrier {names}")
        if len(operators) > len(self._proposals("operator")):
            advice += f". This also left out an operator: {'; '.join(operators)}"
        problem = (
            f"{heading!r} gives {len(counts):,} carriers, which would jam each other if simulated as one"
        )
        return f"{problem}, so only {names} was kept: {advice}"

    def _report_unread(self, site_of: np.ndarray) -> None:
        """Name the unread columns in which merged rows differ."""
        shared = np.bincount(site_of)[site_of] > 1
        if not (self.found.unread and shared.any()):
            return
        unread = Unread(self.found, self.options, self.rows["line"][shared], site_of[shared])
        if unread.differing:
            problem = f"rows were merged that differ in the unread column(s) {unread.named(unread.differing)}"
            if proposals := unread.antenna_proposals():
                warn(self.path, f"{problem}: {'; '.join(proposals)}")
            else:
                note(self.path, f"{problem}: the option columns can name an azimuth, a height or a carrier")

    def _report_indoor(self) -> None:
        """Name an unread column by which some macro sites seem to be indoors."""
        lines = self.rows["line"][~self.rows["small"]]
        if not (self.found.unread and len(lines)):
            return
        if said := Unread(self.found, self.options, lines, np.zeros_like(lines)).indoor():
            problem = (
                f"{said}, which may mean indoors or underground, yet those rows became outdoor macro sites"
            )
            note(self.path, f"{problem}: remove them from the file if so")

    def _question_overlaps(self, sites: tuple[Site, ...], lines: np.ndarray) -> None:
        """Warn of sectors that jam each other. `lines` has the line of each site."""
        if not (pairs := masts.overlapping(sites)):
            return
        advice = []
        if self.found.unread and "carrier" not in self.found.headings:
            groups = np.arange(len(sites))
            for a, b in pairs:
                groups[b] = groups[a]
            advice = Unread(self.found, self.options, lines, groups).carrier_proposals()
        if len(self.options.carrier or ()) > 1:
            advice.append(self._carrier_proposals())
        merging: dict[str, float] = {} if self.options.merge else {"merge": True}
        if any((sites[a].x_m, sites[a].y_m) != (sites[b].x_m, sites[b].y_m) for a, b in pairs):
            merging["merge_m"] = max(masts.merge_distance_m(None, True), 2 * (self.options.merge_m or 0), 50)
        advice.append(f"to make one sector of them {setting(**merging, merge_deg=masts.OVERLAP_DEG)}")
        warn(self.path, f"{masts.overlap_problem(sites, pairs)}: {'; '.join(advice)}")

    def sites(self) -> tuple[Site, ...]:
        """Merge the remaining rows into sites, and tell the user how many were dropped or merged."""
        of_carriers = self._settle_carriers()
        mixed = {n: self._proposals(n) for n in ("operator", "radio") if getattr(self.options, n) is None}
        if (merged := self._merged(self.rows)) is None:
            raise self._error(
                f"{', '.join(self.steps)}: these make more than the limit of {limits.MAX_SITES:,} sites. Give the "
                f"scenario a smaller area or trace, or for one place {self._some_place()}"
            )
        if of_carriers:
            warn(self.path, of_carriers)
        for name, advice in mixed.items():
            if len(advice) > 1:
                warn(self.path, f"the rows of several {name}s were taken as one network: {'; '.join(advice)}")
        rows, site_of = merged
        sites = tuple(map(self._site, rows))
        self._report_unread(site_of)
        self._report_indoor()
        self._question_overlaps(sites, rows["line"])
        places, sectors = len(np.unique(rows["xy"], axis=0)), (~np.isnan(rows["azimuth"])).sum()
        result = f"{len(rows):,} sites" + f" ({sectors:,} are sectors) on {places:,} masts" * bool(sectors)
        if len(rows) < len(self.rows):
            note(self.path, f"{', '.join(self.steps)}, merged into {result}")
        elif len(self.steps) > 1:
            note(self.path, f"{', '.join(self.steps)}, kept as {result}")
        return sites

    def _site(self, row: np.void) -> Site:
        azimuth, height = (None if np.isnan(row[key]) else float(row[key]) for key in ("azimuth", "height"))
        x_m, y_m = row["xy"]
        try:
            return Site(x_m, y_m, "small" if row["small"] else "macro", row["serves"], azimuth, height)
        except InputError as error:
            raise error_at(self.path, row["line"], error) from None
