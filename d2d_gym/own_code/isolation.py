"""`Code`: one import of a user's files, kept apart from every other.

Python knows one module by each name, but two experiments may both have a `config.py`. So the modules of a `Code` are
in `sys.modules`, and its folders in `sys.path`, only while it is `entered`. They keep their plain names, which the
user's own pickles hold.
"""

import builtins
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle

from d2d_gym.own_code.installed import is_installed, is_own_code
from d2d_gym.own_code.sources import Sources, digest_of, read_with_helpers

_SWITCHING = threading.RLock()
_LIVE: "WeakValueDictionary[str, Code]" = WeakValueDictionary()
_active: "Code | None" = None


class Code:
    """A user's modules. A pickle of it holds their text, so a worker imports the same code without the files.

    Attributes:
        roots: The folders that its imports search first.
        sources: The text of each of its files as it was first read, those that are not yet imported too.
        modules: Those that it has imported, by name.
        lazy_digest: That of the files which only its functions import. A policy's fingerprint cannot reach them.
    """

    def __init__(self, roots: Sequence[Path] = (), sources: Sources | None = None, key: str = "") -> None:
        self.roots, self.sources, self._key = list(roots), sources or {}, key or uuid.uuid4().hex
        self.modules: dict[str, ModuleType] = {}
        self.lazy_digest = ""
        self._made: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._found: set[str] = set()  # the names of its modules
        self._hidden: dict[str, ModuleType] = {}  # the program's modules of the same names
        self._outer_path: list[str] = []
        _LIVE[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (
            list(map(str, self.roots)),
            {str(f): t for f, t in self.sources.items()},
            self._key,
        )

    @property
    def digest(self) -> str:
        """Changes with any statement in its files, and not with their place."""
        return digest_of(self.sources.values())

    def claim(self, thing: Any) -> None:
        """Note an object that this code made, for `code_of`."""
        with suppress(TypeError):  # it takes no weak reference
            self._made[id(thing)] = thing

    def add(self, file: Path, roots: Sequence[Path]) -> None:
        """Take in a file with its helpers, and the folders to import them from."""
        with entered(None):
            self.roots = list(dict.fromkeys([*roots, *self.roots]))
            read_with_helpers(file, self.roots, self.sources)

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        """Python's import asks this while the code is entered. None leaves a module to the whole process."""
        package, _, last = name.rpartition(".")
        if name == "d2d_gym" or (package and package not in self._found):
            return None
        roots = self._searched()
        stems = [Path(folder, last) for folder in path or roots]
        files = [file for stem in stems for file in (stem / "__init__.py", stem.with_name(f"{last}.py"))]
        file = next((file for file in files if file in self.sources or os.path.isfile(file)), None)
        if file:
            read_with_helpers(file, roots, self.sources)
            spec = spec_from_file_location(name, file, loader=_Loader(name, file, self))
        else:
            folders = [s for s in stems if os.path.isdir(s) or any(f.is_relative_to(s) for f in self.sources)]
            usual = PathFinder.find_spec(name, path) if folders else None
            shared = usual and (
                usual.origin or any(map(is_installed, usual.submodule_search_locations or ()))
            )
            if shared or not folders:
                return None
            spec = ModuleSpec(name, None, is_package=True)  # a package without __init__.py
            spec.submodule_search_locations = list(map(str, folders))
        self._found.add(name)
        return spec

    def _searched(self) -> list[Path]:
        """Its roots, with the folders that its modules have put into `sys.path`."""
        known = set(map(str, self.roots))
        folders = (
            Path(entry).resolve() for entry in sys.path if entry in known or entry not in self._outer_path
        )
        return [folder for folder in dict.fromkeys(folders) if not is_installed(folder)]

    def _import(self, *args: Any, **keywords: Any) -> ModuleType:
        with entered(self):
            return builtins.__import__(*args, **keywords)

    def _enter(self) -> None:
        self._outer_path = list(sys.path)
        sys.path[:0] = map(str, self.roots)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        taken = {name for name in self._names() if name in sys.modules and self._replaces(name)}
        hidden = [name for name in list(sys.modules) if name.partition(".")[0] in taken] if taken else []
        self._hidden = {name: sys.modules.pop(name) for name in hidden}
        sys.modules.update(self.modules)

    def _leave(self) -> None:
        self.roots = self._searched()
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._found]
        self.modules = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(self._hidden)
        sys.meta_path.remove(self)
        added = [entry for entry in sys.path if entry not in self._outer_path and is_installed(entry)]
        sys.path[:] = self._outer_path + added

    def _names(self) -> set[str]:
        """The top-level modules that its roots may hold."""
        names = {name.partition(".")[0] for name in self._found}
        for root in self.roots:
            names.update(
                file.relative_to(root).parts[0] for file in self.sources if file.is_relative_to(root)
            )
            with suppress(OSError):
                names.update(os.listdir(root))
        return {name.removesuffix(".py") for name in names} - {"__main__"}

    def _replaces(self, name: str) -> bool:
        """Whether the program's module of this name must give way: it is another file, or may be an older text."""
        if not is_own_code(name):
            return False
        file = Path(getattr(sys.modules[name], "__file__", None) or "").resolve()
        folder = file.parent.parent if file.name == "__init__.py" else file.parent
        return name in self._found or file in self.sources or folder != self.roots[0]


def _restored(roots: list[str], sources: dict[str, bytes], key: str) -> Code:
    return _LIVE.get(key) or Code(list(map(Path, roots)), {Path(f): t for f, t in sources.items()}, key)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, file: Path, code: Code) -> None:
        super().__init__(name, str(file))
        self._code = code

    def get_code(self, fullname: str) -> CodeType:
        """Compile the text that was read. A .pyc file can miss an edit that is made within a second."""
        return compile(self._code.sources[Path(self.path)], self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        """An import statement in one of its functions finds the same helpers, wherever that is called."""
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._code._import}
        super().exec_module(module)


def active_code() -> Code | None:
    """The code that is entered."""
    return _active


def _switch(code: Code | None) -> None:
    global _active
    if _active:
        _active._leave()
    _active = code
    if code:
        code._enter()


@contextmanager
def entered(code: Code | None) -> Iterator[None]:
    """Within this block, imports and pickles see the modules of this `Code` and of no other."""
    if code is _active:
        yield
        return
    with _SWITCHING:
        outer = _active
        _switch(code)
        try:
            yield
        finally:
            _switch(outer)


def code_of(thing: Any) -> Code | None:
    """The code that has claimed an object."""
    return next((code for code in list(_LIVE.values()) if id(thing) in code._made), None)


class Packed:
    """A pickle of an object, with the code that its classes and functions come from."""

    def __init__(self, thing: Any, code: Code | None) -> None:
        with entered(code):
            self.code, self.content = code, cloudpickle.dumps(thing)

    def copy(self) -> Any:
        """A new copy of the object."""
        with entered(self.code):
            return pickle.loads(self.content)
