"""SUMO's floating-car data (`--fcd-output`): vehicles and persons, in metres or in degrees."""

import re
from array import array
from typing import TextIO

import numpy as np

from d2d_gym.io.traces.samples import LINE, NODE, TIME, Samples
from d2d_gym.io.traces.times import clock_seconds
from d2d_gym.io.traces.xmlfile import XmlReader

SUFFIXES = {"vehicle": "", "person": " (person)"}  # a person and a vehicle may have one id


class _Reader(XmlReader):
    def __init__(self, samples: Samples) -> None:
        super().__init__(samples.path)
        self.samples, self.steps, self.time = samples, array("d"), np.nan
        self.expat.StartElementHandler, self.expat.CommentHandler = self.root, self.comment

    def comment(self, text: str) -> None:
        """SUMO lists its options in a comment, the only place that tells degrees from metres."""
        if re.search(r'<fcd-output\.geo value="(true|1|yes|on)"', text, re.IGNORECASE):
            self.samples.geographic = True

    def root(self, tag: str, _: dict[str, str]) -> None:
        if tag != "fcd-export":
            expected = "<fcd-export>, which SUMO writes with --fcd-output"
            raise self.error(f"expected {expected}, but found <{tag[:60]}>")
        self.expat.StartElementHandler = self.element

    def element(self, tag: str, values: dict[str, str]) -> None:
        try:
            if tag in SUFFIXES:
                node = self.samples.nodes[values["id"] + SUFFIXES[tag]]
                line = self.expat.CurrentLineNumber + self.skipped_lines  # `self.line`, without the call
                self.samples.values.extend((node, self.time, float(values["x"]), float(values["y"]), line))
            elif tag == "timestep":
                time = values["time"]
                self.time = clock_seconds(time) if ":" in time else float(time)
                self.steps.append(self.time)
        except KeyError as error:
            raise self.error(f"<{tag}> lacks the attribute {error}") from None
        except ValueError as error:
            raise self.error(f"<{tag}> holds a wrong number: {error}") from None


def _mark_absences(samples: Samples, steps: np.ndarray, is_person: np.ndarray) -> None:
    """Mark a node absent in the steps that it skips, unless all vehicles (or all persons) skip as many."""
    node, time, line = samples.rows[:, [NODE, TIME, LINE]].T
    order = np.lexsort((time, node))
    node, step = node[order].astype(int), np.searchsorted(steps, time[order])
    skip = np.diff(step) * (np.diff(node) == 0)
    for kind in (False, True):
        moves = (skip > 0) & (is_person[node[1:]] == kind)
        at = np.flatnonzero(moves & (skip > skip[moves].min(initial=len(steps))))
        samples.add(node[at], steps[step[at] + 1], np.nan, np.nan, line[order[at]])


def finish(samples: Samples, steps: np.ndarray) -> None:
    """Mark absences among the time `steps`, and keep a person's suffix only where a vehicle has its id."""
    person = SUFFIXES["person"]
    _mark_absences(samples, np.unique(steps), np.array([name.endswith(person) for name in samples.nodes]))
    samples.nodes = {
        name if name.removesuffix(person) in samples.nodes else name.removesuffix(person): node
        for name, node in samples.nodes.items()
    }


def read(text: TextIO, samples: Samples) -> None:
    """Add the vehicles and persons of each time step."""
    samples.geographic = None
    reader = _Reader(samples)
    reader.parse(text)
    finish(samples, np.array(reader.steps))
