"""Measure hibridge, and Node-RED beside it. `scripts/bench` prepares and runs this."""

import argparse
import tempfile
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from measures import MEASURES, Row

from harness import Lab


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def draw(rows: list[Row], file: Path) -> None:
    compared = [(row, row.node_red) for row in rows if row.node_red is not None]
    figure = Figure(figsize=(8, 1.1 * len(compared)), layout="constrained")
    for axes, (row, theirs) in zip(
        figure.subplots(len(compared), squeeze=False)[:, 0], compared, strict=True
    ):
        values = [theirs, row.hibridge]
        bars = axes.barh(["Node-RED", "hibridge"], values, color=["#b5bac1", "#1f7a68"])
        axes.bar_label(bars, [f" {number(value)} {row.unit}" for value in values])
        axes.set_title(row.measure, loc="left", fontsize=11, fontweight="bold")
        axes.set(xticks=[], xlim=(0, max(values) * 1.3), frame_on=False)
        axes.tick_params(length=0)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "hibridge"}):
        figure.savefig(file, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "measures", nargs="*", help=f"some of {', '.join(MEASURES)}; all by default"
    )
    parser.add_argument("--node-red", type=Path, required=True, help="its red.js")
    parser.add_argument("--chart", type=Path, required=True, help="the SVG file to write")
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(MEASURES):
        parser.error(f"there is no measure {', '.join(unknown)}")

    print("| Measure | hibridge | Node-RED | Unit |\n|---|--:|--:|---|")
    rows = []
    for name in arguments.measures or MEASURES:
        # Beside the chart, since /tmp may be memory, where a sync costs nothing.
        with (
            tempfile.TemporaryDirectory(dir=arguments.chart.parent) as folder,
            Lab(Path(folder).resolve()) as lab,
        ):
            for row in MEASURES[name](lab, arguments.node_red.resolve()):
                rows.append(row)
                print(
                    f"| {row.measure} | {number(row.hibridge)} | {number(row.node_red)} | {row.unit} |",
                    flush=True,
                )
    if any(row.node_red is not None for row in rows):
        draw(rows, arguments.chart)
        print(f"\nThe chart is {arguments.chart}.")


if __name__ == "__main__":
    main()
