"""Draw docs/results.png from the first table of docs/results.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"

table = re.search(r"^\|.*?\n\n", (DOCS / "results.md").read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)[0]
(_, *tasks), _, *rows = (
    [cell.strip(" *") for cell in line.strip("|").split("|")] for line in table.strip().splitlines()
)
figure = Figure((10, 2.8), layout="constrained")
for column, (axes, task) in enumerate(zip(figure.subplots(1, len(tasks), sharex=True, sharey=True), tasks), 1):
    errors = [float(row[column].split()[0].strip("*")) for row in rows]
    bars = axes.barh([row[0] for row in rows], errors, color=["C0"] + ["0.7"] * (len(rows) - 1))
    axes.bar_label(bars, fmt="%g", padding=3)
    axes.set(title=task, xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="unexplained variance")
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(DOCS / "results.png", dpi=100)
