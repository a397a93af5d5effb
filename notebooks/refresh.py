"""Execute the notebooks and store their outputs. Run: make notebooks"""

import sys
from pathlib import Path

import nbclient
import nbformat


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # warnings name files of the machine that ran them
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for notebook_path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(notebook_path)
