"""From FILE.py:NAME or MODULE:NAME to an object, and from an object to the place and content of its code."""

import importlib
import operator
import os
import re
import sys
import traceback
import warnings
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from d2d_gym.errors import InputError, InputWarning, suggest
from d2d_gym.own_code.installed import is_installed, is_own_code
from d2d_gym.own_code.isolation import Code, active_code, entered
from d2d_gym.own_code.sources import Sources, digest_of, read_with_helpers

IMPORT_SPEC = re.compile(r"(.+\.py|[\w.]+):([\w.]+)(?::(.*))?")  # a module or a file, a name in it, options
_FIRST_SEEN: dict[str, tuple[Any, str]] = {}  # of modules that the program imported: their spec and digest


class Identity(NamedTuple):
    """Where an object's code is, and what it holds. Either is "" if it cannot be told."""

    place: str  # FILE.py:NAME or FOLDER/MODULE:NAME, with an absolute path; MODULE:NAME if it is installed
    digest: str  # of the file and its helper modules

    @property
    def name(self) -> str:
        """The place without its folder."""
        return os.path.basename(self.place)


def import_object(module: str, name: str) -> Any:
    """An attribute of a Python file or of a module. Own files join the `Code` that is entered, or else a new one."""
    return load_object(module, name, active_code() or Code())[0]


def load_object(module: str, name: str, code: Code) -> tuple[Any, Identity]:
    """The same, imported into `code`, with its identity.

    A module that the program has imported is taken as it is, with a warning if it was edited since.
    """
    given = Path(module).expanduser()
    if module.endswith(".py"):
        if not (file := given.resolve()).is_file():
            raise InputError(f"there is no file {module}")
        root, module, place = file.parent, file.stem, str(file)
        code.add(file, _roots(root))
    else:
        root, module = given.parent.resolve(), given.name
        package = module.partition(".")[0]
        with entered(None):
            importlib.invalidate_caches()
            imported = sys.modules.get(module) or sys.modules.get(package)
            if imported and (not given.parent.name or _root_of(imported) in (root, None)):
                loaded = _imported(module)
                return _attribute(loaded, name), _identity_in(loaded, name)
            folders = [str(root), *sys.path]
            root = next((Path(f).resolve() for f in folders if _holds(f, package)), root)
        file, place = None, module if is_installed(root) else str(root / module)
        if not is_installed(root):
            stem = root.joinpath(*module.split("."))
            code.add(stem / "__init__.py" if stem.is_dir() else stem.parent / f"{stem.name}.py", _roots(root))
    with entered(code):
        importlib.invalidate_caches()
        loaded = _imported(module)
        if file and Path(getattr(loaded, "__file__", None) or "").resolve() != file:
            raise InputError(f"{file} has the name of another module: rename it")
        found = _attribute(loaded, name)
    with entered(None):  # leaving the code brings its list of modules up to date
        ran = {getattr(each, "__file__", None) for each in code.modules.values()}
    code.lazy_digest = digest_of(text for path, text in code.sources.items() if str(path) not in ran)
    return found, Identity(f"{place}:{name}", code.digest if code.sources else "")


def _holds(folder: str, package: str) -> bool:
    return bool(getattr(PathFinder.find_spec(package, [folder]), "origin", None))


def _roots(folder: Path) -> list[Path]:
    """A file's folder, and the working directory if the program imports from there."""
    from_here = "" in sys.path or os.getcwd() in sys.path
    return [folder, Path.cwd()] if from_here else [folder]


def _imported(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
        own = [f" ({f.filename}, line {f.lineno})" for f in frames if not is_installed(f.filename)]
        where = own[-1] if own else ""
        raise InputError(f"cannot import {module!r}: {type(error).__name__}: {error}{where}") from error


def _attribute(module: ModuleType, name: str) -> Any:
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        public = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise InputError(f"module {module.__name__!r} has no {name!r}: {suggest(name, public)}") from None


def _root_of(module: ModuleType) -> Path | None:
    """The folder from which an own module was imported."""
    if not (file := vars(module).get("__file__")) or not is_own_code(module.__name__):
        return None
    path = Path(file).resolve()
    depth = module.__name__.count(".") + (path.name == "__init__.py")
    return path.parents[depth] if path.is_file() and depth < len(path.parents) else None


def imported_digest(module: ModuleType) -> str:
    """The digest of a module that the program imported, when it was first asked for. An edit gives a warning."""
    if (root := _root_of(module)) is None:
        return ""
    file, sources = Path(str(module.__file__)).resolve(), Sources()
    read_with_helpers(file, _roots(root), sources)
    now, key = digest_of(sources.values()), str(file)
    mark = module.__spec__ or module  # reloading a module gives it a new spec
    if key not in _FIRST_SEEN or _FIRST_SEEN[key][0] is not mark:
        _FIRST_SEEN[key] = mark, now
    if (first := _FIRST_SEEN[key][1]) != now:
        advice = "so its earlier code runs: restart Python, or name it as FILE.py:NAME"
        warnings.warn(f"{file} or a helper was edited after it was imported, {advice}", InputWarning, 2)
    return first


def _identity_in(module: ModuleType, name: str) -> Identity:
    if (root := _root_of(module)) is None:
        return Identity("" if module.__name__ == "__main__" else f"{module.__name__}:{name}", "")
    file = Path(str(module.__file__)).resolve()
    place = file if file.parent == root else root / module.__name__
    # To import a script without this guard would run the whole program again.
    importable = module.__name__ != "__main__" or re.search(rb"(?m)^if __name__ ==", file.read_bytes())
    return Identity(f"{place}:{name}" if importable else "", imported_digest(module))


def identity_of(thing: Any) -> Identity:
    """The identity of an object that the program made: that of an own module which has it as a global."""
    holders = [
        (module, name)
        for module in list(sys.modules.values())
        if type(module) is ModuleType
        for name, value in list(vars(module).items())
        if value is thing and _root_of(module)
    ]
    if holders:  # A module enters the list when its import ends, so before any that took the object from it.
        return _identity_in(*min(holders, key=lambda holder: holder[0].__name__ == "__main__"))
    module = sys.modules.get(type(thing).__module__)
    return Identity("", imported_digest(module) if module else "")
