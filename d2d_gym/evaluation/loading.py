"""From a spec to the object that it names: a baseline, a file or own code."""

import importlib
import inspect
import os
import pkgutil
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.errors import InputError, suggest
from d2d_gym.evaluation.actors import (
    name_of,
    parameter_names,
)
from d2d_gym.evaluation.labels import (
    IMPORT_SPEC,
    SHIPPED_AGENT,
    ZIP_OPTIONS,
    ZIP_SPEC,
)
from d2d_gym.evaluation.wrapped import Wrapped
from d2d_gym.fields import check_choice
from d2d_gym.scenario import Scenario


class Loaded(NamedTuple):
    """A policy, and where it came from."""

    given: Wrapped  # the policy itself, and what the caller said of its wrappers
    file: Path | None = None  # an SB3 model's
    ours: bool = False  # trained by this package, on the environment as it is


def load(spec: Any, scenario: Scenario) -> Loaded:
    """The policy that a spec names. A class or a function without parameters is called to make it."""
    if isinstance(spec, Wrapped):
        inner = load(spec.policy, scenario)
        options = {
            name: value for name, value in vars(spec).items() if name != "policy" and value is not None
        }
        return inner._replace(given=replace(inner.given, **options))
    if isinstance(spec, str | os.PathLike):
        found = _from_text(os.fspath(spec), scenario)
        return found if isinstance(found, Loaded) else _load_object(found, scenario)
    return _load_object(spec, scenario)


def _load_object(policy: Any, scenario: Scenario) -> Loaded:
    if inspect.ismethod(policy) and policy.__name__ in ("assign", "predict"):
        policy = policy.__self__
    if _is_factory(policy):
        policy = _call(policy, {})
    if isinstance(policy, Wrapped):
        return load(policy, scenario)
    return Loaded(Wrapped(policy), ours=type(policy).__module__.startswith("d2d_gym."))


def _options(spec: str, text: str, separator: str = "[,:]") -> dict[str, Any]:
    options: dict[str, Any] = {}
    for item in re.split(separator, text) if text else ():
        name, sign, value = (part.strip() for part in item.partition("="))
        if not (sign and value and name.isidentifier()) or name in options:
            raise InputError(f"in {spec!r}, write each option once as name=value, like ilp-energy:w=0.5")
        options[name] = _value(value)
    return options


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _from_text(spec: str, scenario: Scenario) -> Any:
    name, _, rest = spec.partition(":")
    path = Path(os.path.expanduser(spec))
    if name in POLICIES:
        options = _options(spec, rest)
        if "env" in options:
            raise InputError(f"policy {name!r} has no option 'env'")
        return make_policy(name, **options)
    if spec == SHIPPED_AGENT or (spec and os.path.isdir(path)) or path.suffix == ".safetensors":
        from d2d_gym.agents import load_agent

        return Loaded(Wrapped(load_agent(spec if spec == SHIPPED_AGENT else path, scenario)), ours=True)
    for archive in (path, f"{path}.zip"):  # like SB3, supply the suffix
        if str(archive).endswith(".zip") and os.path.isfile(archive):
            return _from_zip(Path(archive), {})
    if match := ZIP_SPEC.fullmatch(spec):
        options = _options(spec, match[2], r"[,:](?=\s*\w+\s*=)")  # a value may hold colons
        return _from_zip(Path(match[1]).expanduser(), options)
    if match := IMPORT_SPEC.fullmatch(spec):
        found = _import(match[1], match[2])
        return _call(found, _options(spec, match[3])) if match[3] else found
    if os.path.exists(path):
        raise InputError(f"{spec} is no run folder, .safetensors or .zip file; name own code as FILE.py:NAME")
    if name == SHIPPED_AGENT:
        raise InputError(f"policy {name!r} takes no options")
    if path.suffix == ".zip" or len(path.parts) > 1:
        raise InputError(f"unknown policy {spec!r}: there is no such file or folder")
    raise InputError(f"unknown policy {name!r}: {suggest(name, [*POLICIES, SHIPPED_AGENT])}")


def _from_zip(path: Path, options: dict[str, Any]) -> Loaded:
    from d2d_gym.evaluation.sb3 import load_zip

    if not path.is_file():
        raise InputError(f"there is no file {path}")
    for name, value in options.items():
        check_choice(f"option of {path.name}", name, ZIP_OPTIONS)
        if name.endswith("wrappers"):
            if not (match := IMPORT_SPEC.fullmatch(str(value))):
                raise InputError(f"{name} takes MODULE:NAME or FILE.py:NAME, got {value!r}")
            options[name] = _import(match[1], match[2])
    return Loaded(Wrapped(load_zip(path), **options), path)


def _import(module: str, name: str) -> Any:
    """An attribute of a module in the working directory or installed, or of a Python file."""
    folder = Path.cwd()
    if module.endswith(".py"):
        file = Path(module).expanduser().resolve()
        if not file.is_file():
            raise InputError(f"there is no file {module}")
        folder, module = file.parent, file.stem
    else:
        file = None
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))  # it stays, because workers import the module by name
    importlib.invalidate_caches()
    try:
        loaded = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import {module!r}: {type(error).__name__}: {error}") from error
    if file and Path(getattr(loaded, "__file__", None) or "").resolve() != file:
        raise InputError(f"{file} has the name of another module: rename it")
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except (AttributeError, ValueError):
        public = [key for key, value in vars(loaded).items() if callable(value) and not key.startswith("_")]
        raise InputError(f"module {module!r} has no {name!r}: {suggest(name, public)}") from None


def _is_factory(policy: Any) -> bool:
    """A class, or a function without parameters, makes the policy instead of being it."""
    if inspect.isclass(policy):
        return True
    acts = hasattr(policy, "assign") or hasattr(policy, "predict")
    return callable(policy) and not acts and not parameter_names(policy)


def _call(factory: Any, options: dict[str, Any]) -> Any:
    try:
        return factory(**options)
    except Exception as error:
        raise InputError(f"cannot build {name_of(factory)}: {type(error).__name__}: {error}") from error
