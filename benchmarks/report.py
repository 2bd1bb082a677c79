"""Each group's rows in a JSON file, and the table and the chart of all groups."""

import dataclasses
import json
import platform
import shutil
import subprocess
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from llvmlite.binding import get_host_cpu_name
from matplotlib.ticker import StrMethodFormatter

from benchmarks.timing import Comparison, format_figure
from popsim.analysis.plots.canvas import COLORS, Canvas, open_canvas, save_figure
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.utils.parsing import resolve_threads

_TABLE_HEADER = ["| work: A / B | A | B | A / B |", "|---|---|---|---|"]


def describe_environment() -> str:
    libraries = [
        f"{name} {version(name)}" for name in ("numba", "numpy", "h5py", "fwdpy11", "msprime")
    ]
    slim = "no slim on the PATH"
    if shutil.which("slim"):
        slim = subprocess.check_output(["slim", "-v"], text=True).split(",")[0].strip()
    machine = f"{resolve_threads(None)} cores ({get_host_cpu_name()}), {platform.system()}"
    return ", ".join([machine, f"Python {platform.python_version()}", *libraries, slim])


def save_rows(directory: Path, group: str, title: str, rows: list[Comparison]) -> None:
    record = {
        "title": title,
        "setting": describe_environment(),
        "rows": list(map(dataclasses.asdict, rows)),
    }
    (directory / f"{group}.json").write_text(json.dumps(record, indent=1), encoding="utf-8")


def write_report(directory: Path, groups: Iterable[str]) -> None:
    """Write the table and the chart. A group's environment is shown if it differs from the last."""
    lines, previous_environment, peer_rows = [], None, []
    for path in filter(Path.exists, (directory / f"{group}.json" for group in groups)):
        record = json.loads(path.read_text(encoding="utf-8"))
        if not (rows := [Comparison(*row.values()) for row in record["rows"]]):
            continue
        if record["setting"] != previous_environment:
            lines += [previous_environment := record["setting"], ""]
        lines += [
            f"### {record['title']}",
            "",
            *_TABLE_HEADER,
            *(row.format_row() for row in rows),
            "",
        ]
        peer_rows += [row for row in rows if row.peer]
    (directory / "results.md").write_text("\n".join(lines), encoding="utf-8")
    if peer_rows:
        size = 11, 1 + 0.27 * len(peer_rows)
        with open_canvas(FigureOptions(), "A peer's time over popsim's", 1, 1, size) as canvas:
            _draw_chart(canvas, peer_rows)
        save_figure(canvas.figure, directory / "speed.png", force=True)


def _draw_chart(canvas: Canvas, rows: list[Comparison]) -> None:
    """Bars start at 1, so a bar points to the left where popsim is slower."""
    (axes,) = canvas.panels
    for peer_index, peer in enumerate(dict.fromkeys(row.peer for row in rows)):
        row_indices = [row_index for row_index, row in enumerate(rows) if row.peer == peer]
        widths = [rows[row_index].ratio - 1 for row_index in row_indices]
        axes.barh(row_indices, widths, left=1, color=COLORS[peer_index % len(COLORS)], label=peer)
    for row_index, row in enumerate(rows):
        axes.text(1.1 * max(1, row.ratio), row_index, f"{format_figure(row.ratio)} ×", va="center")
    ratios = [row.ratio for row in rows]
    axes.set_yticks(range(len(rows)), [row.label.replace("`", "") for row in rows], fontsize=9)
    axes.set(xscale="log", xlim=(min(1, 0.8 * min(ratios)), 8 * max(1, *ratios)))
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    canvas.add_legend()
