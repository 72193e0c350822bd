"""SUMO's floating-car data (`--fcd-output`): vehicles and persons, in metres or in degrees."""

import re
from array import array
from typing import TextIO
from xml.parsers.expat import ErrorString

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from d2d_gym.errors import InputError
from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces.samples import LINE, NODE, TIME, Samples
from d2d_gym.io.traces.times import clock_seconds

_SUFFIXES = {"vehicle": "", "person": " (person)"}  # a person and a vehicle may have one id


class _Reader:
    def __init__(self, samples: Samples) -> None:
        self.samples, self.steps, self.time = samples, array("d"), np.nan
        self.skipped_lines = 0
        self.xml = DefusedXMLParser(target=object())
        self.expat = self.xml.parser  # its handlers are called directly, so no tree is built
        self.expat.ordered_attributes = False
        self.expat.StartElementHandler, self.expat.CommentHandler = self.root, self.comment
        self.expat.DefaultHandlerExpand = None

    def error(self, problem: str) -> InputError:
        return error_at(self.samples.path, self.expat.CurrentLineNumber + self.skipped_lines, problem)

    def comment(self, text: str) -> None:
        """SUMO lists its options in a comment, the only place that tells degrees from metres."""
        if re.search(r'<fcd-output\.geo value="(true|1|yes|on)"', text, re.IGNORECASE):
            self.samples.geographic = True

    def root(self, tag: str, _: dict[str, str]) -> None:
        if tag != "fcd-export":
            raise self.error(f"expected <fcd-export>, which SUMO writes with --fcd-output, but found <{tag}>")
        self.expat.StartElementHandler = self.element

    def element(self, tag: str, values: dict[str, str]) -> None:
        try:
            if tag in _SUFFIXES:
                node = self.samples.nodes[values["id"] + _SUFFIXES[tag]]
                line = self.expat.CurrentLineNumber + self.skipped_lines
                self.samples.values.extend((node, self.time, float(values["x"]), float(values["y"]), line))
            elif tag == "timestep":
                time = values["time"]
                self.time = clock_seconds(time) if ":" in time else float(time)
                self.steps.append(self.time)
        except KeyError as error:
            raise self.error(f"<{tag}> lacks the attribute {error}") from None
        except ValueError as error:
            raise self.error(f"<{tag}> holds a wrong number: {error}") from None

    def parse(self, text: TextIO) -> None:
        block = text.read(2**20)
        self.skipped_lines = block[: len(block) - len(block.lstrip())].count("\n")
        block = block.lstrip()
        try:
            while block:
                self.xml.feed(block)
                block = text.read(2**20)
            self.xml.close()
        except DefusedXmlException:
            raise self.error(
                "the XML declares entities, which are not expanded: remove its DOCTYPE"
            ) from None
        except ParseError as error:
            raise self.error(f"the XML is damaged or cut short: {ErrorString(error.code)}") from None


def _mark_absences(samples: Samples, steps: np.ndarray, is_person: np.ndarray) -> None:
    """A node that skips time steps is off the road, unless all of its kind are written that seldom."""
    node, time, line = samples.rows[:, [NODE, TIME, LINE]].T
    order = np.lexsort((time, node))
    node, step = node[order].astype(int), np.searchsorted(steps, time[order])
    skip = np.diff(step) * (np.diff(node) == 0)
    for kind in (False, True):
        moves = (skip > 0) & (is_person[node[1:]] == kind)
        at = np.flatnonzero(moves & (skip > skip[moves].min(initial=len(steps))))
        samples.add(node[at], steps[step[at] + 1], np.nan, np.nan, line[order[at]])


def read(text: TextIO, samples: Samples) -> None:
    samples.geographic = None
    reader = _Reader(samples)
    reader.parse(text)
    person = _SUFFIXES["person"]
    _mark_absences(
        samples, np.unique(reader.steps), np.array([name.endswith(person) for name in samples.nodes])
    )
    samples.nodes = {
        name if name.removesuffix(person) in samples.nodes else name.removesuffix(person): node
        for name, node in samples.nodes.items()
    }
