"""Lists of policies, and the label of each."""

import itertools
import os
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

from d2d_gym.baselines import POLICIES
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.actors import name_of
from d2d_gym.own_code import IMPORT_SPEC

BOUND = "bound"  # the label of the upper bound's rows
SHIPPED_AGENT = "pretrained"
SHIPPED_NAMES = (SHIPPED_AGENT, "ppo")  # the second is its older name
ZIP_SPEC = re.compile(r"(.+?\.zip):(\s*\w+\s*=.*)")  # a model's file with options
ZIP_OPTIONS = ("vecnormalize", "action_mode", "wrappers", "vec_wrappers")


def parse_policies(*texts: str) -> dict[str, Any]:
    """Read policies as the command line takes them.

    Args:
        texts: Comma-separated lists, such as `ecore,ceea:w=0.5,ledger=literal,mine=my:policy`.

    Returns:
        Each label's spec, for `compare`. A label that is given to several specs has their list: a group.

    Raises:
        InputError: There is no policy, or one is listed twice.
    """
    entries: list[str] = []
    for text in texts:
        first = len(entries)
        for piece in [text] if os.path.exists(text) else filter(None, map(str.strip, text.split(","))):
            if len(entries) > first and _has_options(entries[-1]) and _is_option(piece):
                entries[-1] += f",{piece}"
            else:
                entries.append(piece)
    specs: dict[str, list[str]] = {}
    for label, spec in map(_split_label, entries):
        if spec in specs.setdefault(label, []) or (specs[label] and label in (spec, *specs[label])):
            raise InputError(f"the policy {label!r} is listed twice")
        specs[label].append(spec)
    return checked_labels((label, runs if len(runs) > 1 else runs[0]) for label, runs in specs.items())


def labelled(policies: Any) -> dict[str, Any]:
    """A dict of label to spec from such a dict, a list of specs, or one spec."""
    if isinstance(policies, str):
        return parse_policies(policies)
    if isinstance(policies, Mapping):
        return checked_labels(policies.items())
    pairs: list[tuple[str, Any]] = []
    for spec in policies if isinstance(policies, Iterable) else [policies]:
        is_text = isinstance(spec, str | os.PathLike)
        pairs.append((name_of(spec) if is_text else unused_label(name_of(spec), dict(pairs)), spec))
    return checked_labels(pairs)


def unused_label(name: str, taken: Container[str]) -> str:
    """`name`, or else the first of "name 2", "name 3" and so on that is not taken."""
    numbered = (f"{name} {count}" for count in itertools.count(2))
    return name if name not in taken else next(label for label in numbered if label not in taken)


def checked_labels(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict of these labels and specs. Each label must be one line of text, and unique."""
    specs: dict[str, Any] = {}
    for label, spec in pairs:
        if not isinstance(label, str) or not label.strip() or not label.isprintable():
            raise InputError(f"a policy's label must be one line of text, got {label!r}")
        if label == BOUND:
            raise InputError(f"{BOUND!r} is kept for the upper bound: ask for it with --bound or bound=True")
        if label in specs:
            raise InputError(f"the policy {label!r} is listed twice")
        specs[label] = spec
    if not specs:
        raise InputError("name at least one policy")
    return specs


def _split_label(entry: str) -> tuple[str, str]:
    """The label is the shortest text before an `=` that leaves a spec; without one, the spec is its own."""
    if not _looks_like_spec(entry):
        for sign in re.finditer("=", entry):
            if _looks_like_spec(spec := entry[sign.end() :].strip()):
                return entry[: sign.start()].strip(), spec
        if match := re.fullmatch(r"([^:=]+)=(.+)", entry):
            return match[1], match[2]
    return entry, entry


def is_built_in(spec: str) -> bool:
    """Whether a spec names a baseline or the shipped agent, even if a folder has that name too."""
    return spec.partition(":")[0] in (*POLICIES, *SHIPPED_NAMES)


def _looks_like_spec(text: str) -> bool:
    known = is_built_in(text)
    match = ZIP_SPEC.fullmatch(text) or IMPORT_SPEC.fullmatch(text)
    return known or os.path.exists(text) or bool(match and ("=" not in match[1] or os.path.exists(match[1])))


def _has_options(entry: str) -> bool:
    return bool(re.search(r":\s*\w+\s*=", entry))


def _is_option(piece: str) -> bool:
    name, sign, value = piece.partition("=")
    name = name.strip()
    return bool(sign) and name.isidentifier() and (name in ZIP_OPTIONS or not _looks_like_spec(value.strip()))
