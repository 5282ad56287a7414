"""Run notebooks at full size and store them with their output: those named, or all of them."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def store(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": FOLDER}},
    ).execute()
    for cell in notebook.cells:
        # Notices and progress bars redraw one line, and say nothing once the work is done.
        if "outputs" in cell:
            cell.outputs = [out for out in cell.outputs if "\r" not in out.get("text", "")]
    notebook.metadata = nbformat.from_dict(METADATA)
    nbformat.write(notebook, path)
    print(f"stored {path}")


if __name__ == "__main__":
    os.environ.pop("TIRA_JAX_SMALL", None)
    for path in sys.argv[1:] or sorted(FOLDER.glob("*.ipynb")):
        store(path)
