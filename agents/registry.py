"""The algorithms by name: the built-in ones, those added at run time, and a user's own as FILE.py:NAME."""

import os
import warnings
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from d2d_gym.agents.algorithm import Algorithm, Deferred
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.pair_values.algorithm import PAIRS
from d2d_gym.agents.priced_ppo.algorithm import PPO
from d2d_gym.errors import InputError, InputWarning, suggest
from d2d_gym.own_code import Code, Identity, Packed, identity_of, load_object, remembered_code
from d2d_gym.scenario import PRESETS, Scenario

_DCG = Deferred(
    "a general graph learner that coordinates links",
    steps=230_400,
    n_envs=8,
    place="d2d_gym.agents.coordination_graph:DCG",
    default_for=lambda scenario: scenario.conflicts_per_user > 0 and scenario.reward is None,
)


class _Algorithms(ChainMap[str, Any]):
    def __missing__(self, name: str) -> Any:
        """An own algorithm is not listed, since several may share a name. The name in its settings leads to it."""
        if isinstance(name, OwnAlgo):
            return name.algorithm
        raise KeyError(name)


ALGORITHMS = _Algorithms({}, LEARNERS, {"ppo": PPO, "dcg": _DCG, "pairs": PAIRS})
_BUILT_IN = dict(ALGORITHMS)
_NAMED: set[str] = set()  # the places of the algorithms that this program has given to `register`


class OwnAlgo(str):
    """The name under which a run stores an own algorithm. Several may share a name, so it carries its algorithm.

    Attributes:
        algorithm: What it names.
        identity: Where its code is, and what that holds.
        code: Its modules; None if the program made the algorithm itself.
    """

    algorithm: Algorithm
    identity: Identity
    code: Code | None

    def __new__(cls, name: str, algorithm: Algorithm, identity: Identity, code: Code | None) -> "OwnAlgo":
        """Bind a name."""
        self = super().__new__(cls, name)
        self.algorithm, self.identity, self.code = algorithm, identity, code
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (str(self), Packed(self.algorithm, self.code), self.identity)

    def __deepcopy__(self, memo: Any) -> "OwnAlgo":
        return self


def _unpacked(name: str, packed: Packed, identity: Identity) -> OwnAlgo:
    return OwnAlgo(name, packed.copy(), identity, packed.code)


def algorithm_of(algo: str) -> Algorithm:
    """The algorithm behind a name that `register` or `stored_algo` gave."""
    return algo.algorithm if isinstance(algo, OwnAlgo) else ALGORITHMS[algo]


def code_behind(algo: str) -> Code | None:
    """The code to enter while this algorithm runs."""
    return algo.code if isinstance(algo, OwnAlgo) else None


def code_facts(algo: str) -> dict[str, Any]:
    """What a run's files record of an own algorithm's code. Its folder is no part of that."""
    if not isinstance(algo, OwnAlgo):
        return {}
    return {"code": {"name": algo.identity.name, "digest": algo.identity.digest}}


def default_algo(scenario: Scenario) -> str:
    """The first algorithm that suits the scenario, or else "ppo"."""
    return next((name for name, algorithm in ALGORITHMS.items() if algorithm.suits(scenario)), "ppo")


def default_algos() -> dict[str, list[str]]:
    """Each algorithm that is the default of some environment ids, with those ids."""
    ids: dict[str, list[str]] = {}
    for env_id, scenario in PRESETS.items():
        ids.setdefault(default_algo(scenario), []).append(env_id)
    return ids


def register(spec: Any) -> str:
    """The name of the algorithm that a user gave. Own code is imported as it is now."""
    if not isinstance(spec, str):
        raise InputError('algo must be a name: set ALGORITHMS["mine"] to the algorithm, and give algo="mine"')
    if isinstance(spec, OwnAlgo):
        return spec
    if spec in ALGORITHMS:
        return _listed(spec)
    if ":" not in spec[1:]:
        raise InputError(f"unknown algo {spec!r}: {suggest(spec, ALGORITHMS)} (or give FILE.py:NAME)")
    algo = _imported(spec, os.path.basename(spec))
    _NAMED.add(algo.identity.place)
    return algo


def _listed(name: str) -> str:
    algorithm = ALGORITHMS[name]
    return (
        name if algorithm is _BUILT_IN.get(name) else OwnAlgo(name, algorithm, identity_of(algorithm), None)
    )


def _imported(spec: str, name: str) -> OwnAlgo:
    module, _, attribute = spec.rpartition(":")
    algorithm, identity = load_object(module, attribute, code := Code())
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"{spec} must be an instance of Learner or of Algorithm, got {algorithm!r:.80}")
    return OwnAlgo(name, algorithm, identity, code if code.modules else None)


def stored_algo(name: str, file: Path | None = None, recorded: Any = None, given: str | None = None) -> str:
    """The algorithm that a file names. The file only chooses among code that the user has named, and imports none.

    Args:
        name: As it is stored.
        file: The checkpoint or the run.json that holds the name.
        recorded: The file's "code", from `code_facts`. Code that differs from it gives a warning.
        given: The algorithm that the user names for this very run.
    """
    if not isinstance(name, str):
        raise InputError(f"algo must be a name, got {name!r:.80}")
    if name in _BUILT_IN:
        return _listed(name)
    recorded = recorded if isinstance(recorded, dict) else {}
    digest, names = recorded.get("digest"), (name, recorded.get("name") or name)
    if isinstance(given, OwnAlgo):
        if ":" in name and given.rpartition(":")[2] != name.rpartition(":")[2]:
            raise InputError(f"this run has --algo {name}; only --steps can change on --resume")
        algo = OwnAlgo(name, given.algorithm, given.identity, given.code)
    else:
        algo = _chosen(names, digest, remembered_code(file, name) if file else "")
    if file and digest and algo.identity.digest not in ("", digest):
        warnings.warn(
            f"{algo.identity.place or name}, with its helper modules, is not the code that trained "
            f"{file.parent}: the run's scores may differ from those that it had",
            InputWarning,
            stacklevel=2,
        )
    return algo


def _chosen(names: tuple[str, str], digest: str | None, remembered: str) -> OwnAlgo:
    """The code that the user gave for this folder, unless only another has the digest; or else the only one."""
    name = names[0]
    module = remembered.rpartition(":")[0]
    moved = os.path.isabs(module) and not os.path.exists(
        module if module[-3:] == ".py" else Path(module).parent
    )
    remembered = "" if moved else remembered
    found: dict[str, OwnAlgo] = {}
    for algo in _candidates(names, remembered):
        if algo.identity.digest == digest or (remembered and not digest):
            return algo
        found.setdefault(algo.identity.place, algo)
    if remembered or len(found) == 1:
        return next(iter(found.values()))
    if found:
        raise InputError(f"it may be of {' or '.join(found)}: list only its own code in D2D_GYM_ALGOS")
    if ":" not in name:
        raise InputError(
            f"unknown algo {name!r}: add it to ALGORITHMS, as the program that trained it did. Or give its code: "
            f"as --algo FILE.py:NAME to train, or as D2D_GYM_ALGOS={name}=FILE.py:NAME to any command"
        )
    raise InputError(
        f"it needs the Python code {name}. If you trust that code, give its path: as --algo {name} to train, "
        f"or in the environment variable D2D_GYM_ALGOS={name} to any command"
    )


def _candidates(names: tuple[str, str], remembered: str) -> Iterator[OwnAlgo]:
    """The algorithms of either name that the user has given: for this folder, in the environment or in Python."""
    name = names[0]
    listed = _listed(name) if name in ALGORITHMS else None
    if remembered:
        if isinstance(listed, OwnAlgo) and listed.identity.place == remembered:
            yield listed
        yield _imported(remembered, name)
    entries = [entry.strip() for entry in os.environ.get("D2D_GYM_ALGOS", "").split(",")]
    specs = [
        entry.removeprefix(f"{name}=")
        for entry in entries
        if entry.startswith(f"{name}=") or os.path.basename(entry) in names
    ]
    for spec in specs or sorted(place for place in _NAMED if os.path.basename(place) in names):
        yield _imported(spec, name)
    if isinstance(listed, OwnAlgo):
        yield listed


def stored_algorithm(name: str, file: Path | None = None) -> Algorithm:
    """The algorithm behind `stored_algo`."""
    return algorithm_of(stored_algo(name, file))
