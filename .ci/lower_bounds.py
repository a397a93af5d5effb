"""Print pip constraints that hold each dependency that users install at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = [line for extra in ("dask", "parquet", "spss") for line in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
