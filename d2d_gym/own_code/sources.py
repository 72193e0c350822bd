"""What own code holds: the text of a file, and of the helper modules that it imports."""

import ast
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

Sources = dict[Path, bytes]


def read_with_helpers(file: Path, roots: Sequence[Path], sources: Sources) -> None:
    """Add a file to `sources`, with each file under `roots` that an import statement names, in functions too."""
    todo = [file]
    while todo:
        if (path := todo.pop()) not in sources and path.is_file():
            sources[path] = path.read_bytes()
            todo += _imported(path, sources[path], roots)


def _imported(file: Path, text: bytes, roots: Sequence[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # importing the file reports it
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files(alias.name, roots)
        elif isinstance(node, ast.ImportFrom):
            folders = file.parents[node.level - 1 : node.level] if node.level else roots
            for alias in node.names:
                yield from _files(f"{node.module or ''}.{alias.name}".lstrip("."), folders)


def _files(module: str, folders: Sequence[Path]) -> Iterator[Path]:
    """The files that importing a dotted name may run, from the first of the folders that has it."""
    parts = module.split(".")
    for folder in folders if parts[0] != "d2d_gym" else ():
        stems = [folder.joinpath(*parts[: k + 1]) for k in range(len(parts))]
        files = [file for stem in stems for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py"))]
        if found := [file for file in files if file.is_file()]:
            yield from found
            return


def digest_of(texts: Iterable[bytes]) -> str:
    """A digest of source files, which neither their order, their comments nor their layout changes."""
    return hashlib.sha256(b"\0".join(sorted(map(_normalised, texts)))).hexdigest()[:16]


def _normalised(text: bytes) -> bytes:
    try:
        return ast.unparse(ast.parse(text)).encode(errors="backslashreplace")
    except (SyntaxError, ValueError, RecursionError):
        return text
