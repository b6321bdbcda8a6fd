"""Print each dependency in pyproject.toml, pinned to the oldest version that it allows."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if not (found := re.fullmatch(r"([\w.\[\]-]+)>=([\w.]+)(,.*)?", requirement.replace(" ", ""))):
        sys.exit(f"{requirement!r} states no oldest version. Write it as name>=version.")
    print(f"{found[1]}=={found[2]}")
