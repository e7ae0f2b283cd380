"""Prints what the package needs, with the extras named."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]


def requirements(extras):
    for extra in extras:
        for line in project["optional-dependencies"][extra]:
            name, _, included = line.removesuffix("]").partition("[")
            yield from requirements(included.split(",")) if name == project["name"] else [line]


print(*project["dependencies"], *requirements(sys.argv[1:]), sep="\n")
