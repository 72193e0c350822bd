"""Print each dependency at the lowest version that pyproject.toml allows, as a requirements file.

python .ci/lowest.py [name==version ...]   # pins to keep in place of the lowest
"""

import re
import sys
import tomllib
from pathlib import Path


def lowest(requirements: list[str], kept: list[str]) -> list[str]:
    """One `name==version` for each requirement, with its marker. Every requirement needs a `>=`."""
    pins, instead = [], {pin.partition("==")[0]: pin for pin in kept}
    for requirement in requirements:
        versions, semicolon, marker = requirement.partition(";")
        if not (parts := re.match(r"([\w.-]+)(\[.*?\])?.*?>=\s*([\w.]+)", versions)):
            raise SystemExit(f"{requirement!r} has no lower bound in pyproject.toml")
        name, extras, version = parts.groups("")
        pins.append(instead.pop(name, f"{name}{extras}=={version}") + semicolon + marker)
    return [*pins, *instead.values()]


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text("utf-8"))
    print(*lowest(project["project"]["dependencies"], sys.argv[1:]), sep="\n")
