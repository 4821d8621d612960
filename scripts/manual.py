"""Redraw the manual's own pictures from its pages, so that they show what the pages say.

A block of code that is followed at once by a picture draws it. So does a table of speeds, as bars.
"""

import re
import sys
from pathlib import Path

import matplotlib
from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = ["tutorial.md", "how-to/pde.md", "how-to/emulator.md", "how-to/risk.md", "performance.md"]
PICTURE = r"\n!\[[^\]]*\]\(([^)]+)\)"


def draw_blocks(page: Path) -> None:
    namespace = {"__name__": "__main__"}
    for code, picture in re.findall(rf"^```python\n(.*?)^```\n(?:{PICTURE})?", page.read_text("utf-8"), re.M | re.S):
        exec(compile(code, page.name, "exec"), namespace)
        if picture:
            _save(page.parent / picture)


def draw_tables(page: Path) -> None:
    """The first column labels each bar, and the first number of the second is its length."""
    for table, picture in re.findall(rf"((?:^\|.*\n)+){PICTURE}", page.read_text("utf-8"), re.M):
        header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines())
        if not header[1].startswith("times as fast"):
            continue
        lengths = [float(row[1].split()[0]) for row in rows]
        _, ax = pyplot.subplots(figsize=(9, 0.7 + 0.25 * len(rows)), layout="constrained")
        colours = ["C0" if length > 1 else "C1" for length in lengths]
        ax.barh([row[0].replace("`", "") for row in rows], [length - 1 for length in lengths], left=1, color=colours)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(xscale="log", xlabel=header[1])
        ticks = [0.1, 0.3, 1, 3, 10, 30, 100]
        ax.set_xticks(ticks, map(str, ticks))
        ax.invert_yaxis()
        _save(page.parent / picture)


def _save(file: Path) -> None:
    pyplot.savefig(file, dpi=110)
    pyplot.close("all")
    print(f"wrote {file.resolve()}", flush=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    pyplot.rcParams.update({"figure.figsize": (6, 3.2), "figure.constrained_layout.use": True})
    for name in sys.argv[1:] or PAGES:
        draw_blocks(DOCS / name)
        draw_tables(DOCS / name)
