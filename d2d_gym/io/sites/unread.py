"""The columns of a site list that were not read, and what they may hold where they tell rows apart."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from d2d_gym.io.sites.headings import says_indoor
from d2d_gym.io.sites.options import SiteOptions
from d2d_gym.io.sites.rows import SiteRows, open_list, usable

_MOST_VALUES = 500  # of a column; enough to tell what it may be
_MOST_PROPOSALS = 3
_MOST_CLASSES = 30  # a column with more values holds names or addresses, such as Tunnel Road


@dataclass
class _Column:
    index: int
    values: set[str] = field(default_factory=set)
    differs: bool = False  # within some group of rows


class Unread:
    """The unread columns in some groups of rows. The file is read again for this, so that a row stays small."""

    def __init__(self, found: SiteRows, options: SiteOptions, lines: np.ndarray, groups: np.ndarray) -> None:
        self.found, self.options = found, options
        self.columns = [_Column(k) for k in found.unread]
        group_of, last = dict(zip(lines.tolist(), groups.tolist(), strict=True)), lines.max()
        firsts: dict[int, list[str]] = {}
        with warnings.catch_warnings(action="ignore"), open_list(found.path, options) as self.table:
            for chunk in self.table.chunks(found.axes, {str(k): k for k in found.unread}):
                for row, line in enumerate(chunk.lines):
                    if line in group_of:
                        cells = [chunk.cells[str(k)][row].strip() for k in found.unread]
                        self._compare(cells, firsts.setdefault(group_of[line], cells))
                if chunk.lines[-1] >= last:
                    break
        self.differing = [column for column in self.columns if column.differs]

    def _compare(self, cells: list[str], firsts: list[str]) -> None:
        for column, cell, first in zip(self.columns, cells, firsts, strict=True):
            column.differs |= cell != first
            if cell and len(column.values) < _MOST_VALUES:
                column.values.add(cell)

    def named(self, columns: Iterable[_Column]) -> str:
        """The columns' headings, or their numbers in a table without a header."""
        return ", ".join(repr(self.table.header[column.index][:40] or column.index + 1) for column in columns)

    def indoor(self) -> str:
        """The columns and values that speak of indoor stations, or ""."""
        said = []
        for column in self.columns:
            if len(column.values) <= _MOST_CLASSES:
                heading = self.table.header[column.index]
                if cells := [repr(cell[:40]) for cell in sorted(column.values) if says_indoor(heading, cell)]:
                    said.append(f"{self.named([column])} holds {', '.join(cells[:3])}")
        return " and ".join(said[:_MOST_PROPOSALS])

    def _lacks(self, role: str) -> bool:
        ignored = role == "azimuth" and not self.options.sectors
        return not (ignored or role in self.found.headings or self.table.chose(role))

    def _could_be(self, role: str, columns: list[_Column]) -> list[_Column]:
        """Those of the columns whose values suit a role that no column has yet."""
        if not self._lacks(role):
            return []
        if role == "carrier":  # an id has a value for each row, and a carrier has few
            return sorted(columns, key=lambda column: len(column.values))[:_MOST_PROPOSALS]
        values = {c.index: [usable(role, cell) for cell in c.values] for c in columns}
        numbers = {k: [v for v in found if v is not None] for k, found in values.items()}
        fitting = [c for c in columns if len(numbers[c.index]) > 0.6 * len(c.values)]
        if role == "azimuth":  # sectors point far apart, unlike tilts and sector numbers
            spread = {c.index: np.ptp(numbers[c.index]) for c in fitting}
            fitting = sorted((c for c in fitting if spread[c.index] >= 60), key=lambda c: -spread[c.index])
        return fitting[:_MOST_PROPOSALS]

    def _proposal(self, role: str, column: _Column) -> str:
        return f"if {self.named([column])} is the {role} {self.table.proposal({role: column.index})}"

    def antenna_proposals(self) -> list[str]:
        """Proposed options that read an azimuth or a height from the columns that differ."""
        azimuths = self._could_be("azimuth", self.differing)
        proposals = [self._proposal("azimuth", column) for column in azimuths]
        if not azimuths:
            return [self._proposal("height", column) for column in self._could_be("height", self.differing)]
        # Once the azimuth is read nothing may be merged, so this is the last chance to mention the height.
        for column in self._could_be("height", [c for c in self.columns if c is not azimuths[0]]):
            both = self.table.proposal({"azimuth": azimuths[0].index, "height": column.index})
            proposals.append(f"if also {self.named([column])} is the height {both}")
        return proposals

    def carrier_proposals(self) -> list[str]:
        """Proposed options that read the carrier from the columns that differ."""
        return [self._proposal("carrier", column) for column in self._could_be("carrier", self.differing)]
