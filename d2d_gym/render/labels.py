"""Where the labels of a map go, so that they cover neither each other nor a site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d2d_gym.render.pen import Point, text_box

Rectangle = tuple[float, float, float, float]  # left, top, right, bottom, in pixels
_GAP = (4.0, 2.0)  # pixels kept free beside a text, and above and below it
# The places that a label tries, best first: pixels further out, and degrees away from its bearing.
_PLACES = np.array(
    sorted(
        ((out, turn) for out in range(0, 73, 6) for turn in range(-180, 180, 10)),
        key=lambda place: place[0] + abs(place[1]) / 3,
    )
)
_NEAR = (_PLACES[:, 0] == 0) & (abs(_PLACES[:, 1]) <= 20)  # close enough to need no leader line


class Symbol(NamedTuple):
    """Something on the map that lies within a disc, and the text that names it."""

    at: Point
    radius: float
    bearing_deg: float  # clockwise from the top: the side on which the text belongs
    text: str  # empty for a symbol that is only to be kept free


class Label(NamedTuple):
    """A text in its place."""

    text: str
    at: Point  # its middle
    box: Rectangle
    leader: tuple[Point, Point] | None  # a line from the symbol, if the text had to move away


def place_labels(
    symbols: Sequence[Symbol], size: int, frame: Rectangle, taken: Sequence[Rectangle] = ()
) -> list[Label]:
    """Labels in this font size, inside `frame` and clear of `taken`. One that finds no room is left out."""
    discs = np.array([(*symbol.at, symbol.radius) for symbol in symbols]).reshape(-1, 3)
    labels: list[Label] = []
    boxes, waiting = list(taken), [symbol for symbol in symbols if symbol.text]
    for tried in (
        np.flatnonzero(_NEAR),
        np.arange(len(_PLACES)),
    ):  # no label may push another off its own place
        unplaced = []
        for symbol in waiting:
            if label := _first_free(symbol, size, tried, frame, np.reshape(boxes, (-1, 4)), discs):
                labels.append(label)
                boxes.append(label.box)
                if label.leader:
                    discs = np.vstack([discs, [(x, y, 0.0) for x, y in np.linspace(*label.leader, 16)]])
            else:
                unplaced.append(symbol)
        waiting = unplaced
    return labels


def _first_free(
    symbol: Symbol, size: int, tried: np.ndarray, frame: Rectangle, boxes: np.ndarray, discs: np.ndarray
) -> Label | None:
    """The best of the `tried` places at which neither the text nor its leader meets anything."""
    ink = np.array(text_box(symbol.text, size))
    half = np.maximum(-ink[:2], ink[2:]) + _GAP
    angle = np.radians(symbol.bearing_deg + _PLACES[tried, 1])
    direction = np.column_stack([np.sin(angle), -np.cos(angle)])
    ends = symbol.at + (symbol.radius + _PLACES[tried, :1] + 1) * direction
    # The side or corner of the text that faces the symbol lies on the end of the leader.
    middles = np.rint(ends + half * np.clip(2 * direction, -1, 1))
    low, high = middles - half, middles + half
    outside = np.maximum(abs(discs[:, :2] - middles[:, None]) - half, 0)
    free = (discs[:, 2] < np.hypot(*outside.T).T).all(axis=1)
    free &= ((low >= frame[:2]) & (high <= frame[2:])).all(axis=1)
    free &= ~((low[:, None] < boxes[:, 2:]) & (high[:, None] > boxes[:, :2])).all(axis=2).any(axis=1)
    bearing = np.radians(symbol.bearing_deg)
    start = symbol.at + 0.7 * symbol.radius * np.array([np.sin(bearing), -np.cos(bearing)])
    for k in np.flatnonzero(free):
        line = np.linspace(start, ends[k], 32)[:, None]
        leader = None if _NEAR[tried[k]] else (tuple(start), tuple(ends[k]))
        if not leader or not ((line > boxes[:, :2]) & (line < boxes[:, 2:])).all(axis=2).any():
            return Label(symbol.text, tuple(middles[k]), tuple(np.tile(middles[k], 2) + ink), leader)
    return None
