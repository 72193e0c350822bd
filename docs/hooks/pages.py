"""MkDocs hooks for the pages that do not lie in docs/, and for the navigation.

Pages are written to be read in the repository. A link that leaves docs/ gets a page that shows its target.
"""

import json
import logging
import posixpath
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import griffe
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
BESIDE_DOCS = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"(?s:```.*?```)|\]\((?![a-z]+:|#)(?P<target>[^)#\s]+)")  # the first branch skips code
_FETCH = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)"')
_COMPILED = {"formula", "kernel", "loop"}  # the simulator's insides, which users do not call
_SHOWN_LINES = 400  # of a linked file; data files are longer
_tree = tempfile.TemporaryDirectory()
log = logging.getLogger("mkdocs.hooks.pages")


@event_priority(100)  # before mkdocstrings reads its paths
def on_config(config: Any) -> None:
    """Show mkdocstrings the package as the wheel lays it out, with agents/ and baselines/ inside."""
    package, skipped = Path(_tree.name, "d2d_gym"), shutil.ignore_patterns("__pycache__", "weights")
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "d2d_gym", package, ignore=skipped)
    for name in ("agents", "baselines"):
        shutil.copytree(ROOT / name, package / name, ignore=skipped)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_tree.name]


def on_files(files: Files, config: Any) -> Files:
    """Add the generated pages. The navigation has the parts of the README's list of docs, in its order."""
    guide = [file.src_uri for file in files.documentation_pages()]
    linked: set[str] = set()
    for uri in guide:
        file = files.src_uris[uri]
        file.content_string = _relinked(file.content_string, f"docs/{uri}", uri, linked)
    beside = {name: uri for name, uri in BESIDE_DOCS.items() if (ROOT / name).exists()}
    for name, uri in beside.items():
        text = _relinked((ROOT / name).read_text("utf-8"), name, uri, linked)
        files.append(File.generated(config, uri, content=text))
    for name in sorted(linked):
        shown = _notebook_page(name) if name.endswith(".ipynb") else _source_page(name)
        files.append(File.generated(config, _uri(name), content=shown, inclusion=InclusionLevel.NOT_IN_NAV))
    api = _api_pages(config.extra["api"])
    for uri, text in api.items():
        files.append(File.generated(config, uri, content=text))
    config.nav = [{"Home": beside["README.md"]}, *_parts(), {"API reference": list(api)}]
    return files


def _parts() -> list[dict[str, list[dict[str, str]]]]:
    """Each table under the README's heading "Docs". Its first heading names the part, and each row links a page."""
    docs = (ROOT / "README.md").read_text("utf-8").partition("\n## Docs\n")[2].partition("\n## ")[0]
    parts = []
    for title, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", docs, re.MULTILINE):
        links = re.findall(r"^\| \[(.*?)\]\((.*?)\)", rows, re.MULTILINE)
        parts.append({title: [{text: _uri(target)} for text, target in links]})
    return parts


def on_post_page(output: str, page: Any, **_: Any) -> None:
    """A strict build fails on a page that would fetch anything from another host."""
    for address in _FETCH.findall(output):
        log.warning("%s fetches %s from outside the site", page.file.src_uri, address)


def _uri(name: str) -> str:
    """Where the site has this path of the repository."""
    if name.startswith("docs/") and not name.startswith("docs/hooks/"):
        return name.removeprefix("docs/")
    return BESIDE_DOCS.get(name, "source/" + re.sub(r"(^|/)\.", r"\1", name) + ".md")


def _relinked(text: str, name: str, uri: str, linked: set[str]) -> str:
    """The page `name` with its links as they must be at `uri`. Files that need a page are added to `linked`."""

    def moved(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), match["target"]))
        if _uri(target).startswith("source/") and not target.startswith("..") and (ROOT / target).exists():
            linked.add(target)
        return "](" + posixpath.relpath(_uri(target), posixpath.dirname(uri) or ".")

    return _LINK.sub(moved, text)


def _source_page(name: str) -> str:
    path = ROOT / name
    if path.is_dir():
        lines = sorted(child.name for child in path.iterdir() if child.name != "__pycache__")
    else:
        lines = path.read_text("utf-8").splitlines()
    rest = f"\n{len(lines) - _SHOWN_LINES:,} more lines follow in the file.\n" * (len(lines) > _SHOWN_LINES)
    return f"# {name}\n\n````{path.suffix[1:]}\n" + "\n".join(lines[:_SHOWN_LINES]) + f"\n````\n{rest}"


def _notebook_page(name: str) -> str:
    cells = [(c["cell_type"], "".join(c["source"])) for c in json.loads((ROOT / name).read_bytes())["cells"]]
    page = "\n\n".join(f"```python\n{text}\n```" if kind == "code" else text for kind, text in cells)
    return _relinked(page, name, _uri(name), set())


def _api_pages(contents: dict[str, list[str]]) -> dict[str, str]:
    """The text of each page of the API reference. An object stands on the first page that names it."""
    package, pages, seen = (
        griffe.load("d2d_gym", search_paths=[_tree.name], try_relative_path=False),
        {},
        set(),
    )
    for title, paths in contents.items():
        entries = []
        for path in paths:
            for item in _public(package.modules_collection[path]):
                if item.canonical_path not in seen:
                    seen.add(item.canonical_path)
                    exported = package.members.get(item.name) if item.name in package.exports else None
                    shortest = (
                        exported if exported and exported.canonical_path == item.canonical_path else item
                    )
                    entries.append(f"::: {shortest.path}\n    options:\n      toc_label: {item.name}")
        if entries:
            pages[f"api/{title.lower().replace(' ', '-')}.md"] = "\n\n".join([f"# {title}", *entries])
    return pages


def _public(thing: Any) -> list[Any]:
    if not thing.is_module:
        return [thing]
    if thing.exports is not None:
        return [thing[name] for name in thing.exports if not name.startswith("_")]
    own = [item for name, item in thing.members.items() if not item.is_alias and not name.startswith("_")]
    return [
        item
        for item in own
        if (item.is_class or item.is_function) and not _COMPILED & {str(d.value) for d in item.decorators}
    ]
