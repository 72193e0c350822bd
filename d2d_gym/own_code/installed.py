"""Telling a user's own code from installed code."""

import functools
import site
import sys
import sysconfig
from pathlib import Path


@functools.cache
def _installed() -> tuple[Path, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(Path(folder).resolve() for folder in folders)


def is_installed(path: str | Path) -> bool:
    """Whether a file or a folder belongs to Python or to an installed package."""
    return any(map(Path(path).resolve().is_relative_to, _installed()))


def is_own_code(module_name: str | None) -> bool:
    """Whether a module is the user's, rather than part of Python, of an installed package or of this one."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "__main__":  # even where an installed tool, such as a profiler, runs the script
        return True
    if package == "d2d_gym" or package in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not file or not is_installed(file)
