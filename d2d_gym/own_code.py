"""A user's own Python code: importing it, remembering which run it trained, and telling it from installed code."""

import functools
import hashlib
import importlib
import os
import pkgutil
import re
import site
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError, suggest

IMPORT_SPEC = re.compile(r"(.+\.py|[\w.]+):([\w.]+)(?::(.*))?")  # a module or a file, a name in it, options


def import_object(module: str, name: str) -> Any:
    """An attribute of a module in the working directory or installed, or of a Python file."""
    folder, file = Path.cwd(), None
    if module.endswith(".py"):
        file = Path(module).expanduser().resolve()
        if not file.is_file():
            raise InputError(f"there is no file {module}")
        folder, module = file.parent, file.stem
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


def _record_of(folder: Path) -> Path:
    """A file in the user's home, which a run folder from someone else cannot bring along."""
    home = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser()
    return home / "d2d-gym" / hashlib.sha256(os.fsencode(folder)).hexdigest()


def remember_code(folder: Path, spec: str) -> None:
    """Note that this user named FILE.py:NAME or MODULE:NAME for the run in `folder`, if the home is writable."""
    with suppress(OSError, RuntimeError):
        record = _record_of(folder.resolve())
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_bytes(os.fsencode(os.path.abspath(os.path.expanduser(spec)) if ".py:" in spec else spec))


def remembered_code(file: Path) -> str:
    """What `remember_code` noted for the run, or the group of runs, that holds this file; or ""."""
    for folder in file.resolve().parents[:2]:
        with suppress(OSError, RuntimeError):
            return os.fsdecode(_record_of(folder).read_bytes())
    return ""


@functools.cache
def _installed() -> tuple[Path, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(Path(folder).resolve() for folder in folders)


def is_own_code(module_name: str | None) -> bool:
    """Whether a module is the user's, rather than part of Python, of an installed package or of this one."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "__main__":  # even where an installed tool, such as a profiler, runs the script
        return True
    if package == "d2d_gym" or package in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not file or not any(Path(file).resolve().is_relative_to(folder) for folder in _installed())
