"""Run every notebook and store its outputs; with --check, only run them."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
RATES = Path(os.environ.get("BDAR_TEST_DATA", FOLDER)) / "unemployment_rates.csv"

for path in sorted(FOLDER.glob("*.ipynb")):
    if RATES.name in path.read_text(encoding="utf-8") and not RATES.exists():
        print(f"{path.name}: skipped, as it needs {RATES.name}")
        continue
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} warns: {output.text}")
    if "--check" not in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran")
