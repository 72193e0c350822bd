"""The Python blocks of each page run from top to bottom, in one namespace and an empty folder.

On the line above a block, `<!-- ci: 100_000 -> 64; old -> new -->` shortens it and `<!-- ci: skip -->` skips it.
"""

import re
import sys
import textwrap
import types

import gymnasium as gym
import pytest
from places import ROOT

import d2d_gym  # noqa: F401 (its ids are registered first, so that only those of a page are removed after it)

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# What a plain install lacks. A page that needs one runs up to that block, and counts as skipped.
OPTIONAL = {
    *("d3rlpy", "distributed", "h5py", "minari", "moviepy", "openpyxl", "pandas", "pettingzoo", "pyarrow"),
    *("pygame", "rliable", "sb3_contrib", "tensorboard", "torch_geometric", "torchrl"),
}
BLOCK = re.compile(
    r"^(?: *<!-- ci:(?P<rule>[^\n]*?)--> *\n)?(?P<indent> *)```python *\n(?P<code>.*?)^(?P=indent)```",
    re.MULTILINE | re.DOTALL,
)


def blocks(text):
    """The code of each block that is to run, after blank lines that keep the page's line numbers."""
    found = list(BLOCK.finditer(text))
    marks = len(re.findall(r"^ *<!-- ci:", text, re.MULTILINE))
    assert marks == sum(bool(block["rule"]) for block in found), (
        "a ci comment is not right above a Python block"
    )
    for block in found:
        code, rule = textwrap.dedent(block["code"]), (block["rule"] or "").strip()
        if rule == "skip":
            continue
        for pair in filter(None, rule.split(";")):
            old, new = map(str.strip, pair.split("->"))
            assert old in code, f"the ci comment replaces {old!r}, which is not in its block"
            code = code.replace(old, new)
        yield "\n" * text.count("\n", 0, block.start("code")) + code


def test_blocks_are_found_shortened_and_skipped():
    text = "a\n```python\nx = 1\n```\n<!-- ci: skip -->\n```python\nno\n```\n```sh\nno\n```\n"
    text += "  <!-- ci: 100 -> 2; z -> y -->\n  ```python\n  z = 100\n  ```\n"
    assert list(blocks(text)) == ["\n" * 2 + "x = 1\n", "\n" * 13 + "y = 2\n"]
    with pytest.raises(AssertionError, match="not in its block"):
        list(blocks(text.replace("z = 100", "z = 5")))
    with pytest.raises(AssertionError, match="not right above"):
        list(blocks(text.replace("skip -->\n", "skip -->\n\n")))


@pytest.mark.parametrize("page", [page for page in PAGES if page.exists()], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:cells.csv")
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.setitem(sys.modules, "__main__", script := types.ModuleType("__main__"))
    known = set(gym.registry)
    request.addfinalizer(lambda: [gym.registry.pop(name) for name in gym.registry.keys() - known])
    for code in blocks(page.read_text("utf-8")):
        try:
            exec(compile(code, str(page), "exec"), vars(script))
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, ModuleNotFoundError) and cause.name in OPTIONAL:
                pytest.skip(f"the rest of the page needs {cause.name}")
            raise
