"""Smooth shapes and text on a Pillow image, which draws neither lines nor discs smoothly itself."""

import functools
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont

Point = tuple[float, float]
INK, WHITE = "#222222", "#ffffff"
_ZOOM = 2  # shapes are drawn this many times too large, then averaged down


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)  # Pillow 10.0: no Path


@functools.lru_cache(maxsize=1024)
def _stencil(text: str, size: int, anchor: str, stroke: int = 0) -> tuple[Image.Image, int, int]:
    """The text as a mask, and its offset from the anchor. Most labels recur from frame to frame."""
    left, top, right, bottom = map(int, _font(size).getbbox(text, anchor=anchor, stroke_width=stroke))
    mask = Image.new("L", (right - left, bottom - top))
    ImageDraw.Draw(mask).text((-left, -top), text, 255, _font(size), anchor, stroke_width=stroke)
    return mask, left, top


def text_width(text: str, size: int) -> float:
    """The width of the text in pixels."""
    return _font(size).getlength(text)


def text_box(text: str, size: int) -> tuple[int, int, int, int]:
    """Left, top, right and bottom of the text, in pixels from its middle."""
    mask, left, top = _stencil(text, size, "mm")
    return left, top, left + mask.width, top + mask.height


def shorten(text: str, size: int, width: float) -> str:
    """The text, without its middle if it is wider than `width` pixels."""
    shown, keep = text, min(len(text) // 2, 100)
    while keep and text_width(shown, size) > width:
        shown, keep = f"{text[:keep]}…{text[-keep:]}", keep - 1
    return shown


class Pen:
    """Draws over a copy of `background`, in its pixels. Text goes on top of all shapes."""

    def __init__(self, background: Image.Image) -> None:
        size = (background.width * _ZOOM, background.height * _ZOOM)
        self._image = background.resize(size, Image.Resampling.NEAREST)
        self._draw = ImageDraw.Draw(self._image)
        self._texts: list[tuple[Point, str, int, str, str, int]] = []

    def line(self, points: Sequence[Point], colour: str, width: float = 1) -> None:
        """A line through the points."""
        self._draw.line([(x * _ZOOM, y * _ZOOM) for x, y in points], colour, round(width * _ZOOM))

    def box(self, left: float, top: float, right: float, bottom: float, fill: str) -> None:
        """A filled rectangle."""
        self._draw.rectangle([edge * _ZOOM for edge in (left, top, right, bottom)], fill)

    def polygon(self, corners: Sequence[Point], fill: str, outline: str = INK) -> None:
        """A filled shape with these corners."""
        self._draw.polygon([(x * _ZOOM, y * _ZOOM) for x, y in corners], fill, outline)

    def marker(self, shape: str, at: Point, radius: float, fill: str, outline: str = INK) -> None:
        """A "disc", "square", "diamond" or "triangle"."""
        x, y, r = at[0] * _ZOOM, at[1] * _ZOOM, radius * _ZOOM
        if shape == "disc":
            self._draw.ellipse((x - r, y - r, x + r, y + r), fill, outline)
        elif shape == "square":
            self._draw.rectangle((x - r, y - r, x + r, y + r), fill, outline, width=2)
        elif shape == "diamond":
            self._draw.polygon([(x - r, y), (x, y - r), (x + r, y), (x, y + r)], fill, outline)
        else:
            self._draw.polygon([(x - r, y + 0.7 * r), (x, y - 1.1 * r), (x + r, y + 0.7 * r)], fill, outline)

    def text(self, at: Point, text: str, size: int = 12, colour: str = INK, anchor: str = "lm") -> None:
        """One line of text. `anchor` is Pillow's: "lm" puts the middle of its left edge `at` the point."""
        self._texts.append((at, text, size, colour, anchor, 0))

    def label(self, at: Point, text: str, size: int, colour: str) -> None:
        """Centred text with a white rim, which keeps it legible over other shapes."""
        self._texts += [(at, text, size, WHITE, "mm", 1), (at, text, size, colour, "mm", 0)]

    def finish(self) -> Image.Image:
        """The picture, at the size of the background."""
        image = self._image.reduce(_ZOOM)
        for (x, y), text, size, colour, anchor, stroke in self._texts:
            mask, left, top = _stencil(text, size, anchor, stroke)
            image.paste(colour, (round(x) + left, round(y) + top), mask)
        return image
