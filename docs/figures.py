"""Draw the manual's figures, each by the first block of code on its own page. Run: make figures"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent


def draw(page: Path) -> None:
    text = page.read_text("utf-8")
    code, image = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], re.findall(r"!\[.*\]\((.*)\)", text)[0]
    exec(code, {})
    plt.savefig(page.parent / image, dpi=90)
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else [DOCS.parent / "README.md", *DOCS.glob("tasks/*.md")]:
        draw(path)
