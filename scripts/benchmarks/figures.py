"""The paper's Figure 3 (error against time) and Figure 4 (alpha and beta varied).

    python scripts/benchmarks/figures.py 3 --jobs 2

Runs are kept in a file of JSON lines, so an interrupted figure goes on where it stopped.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmark import report
from common import FLOOR, board, measure_all, model_paths, name_of, print_header, print_row

from dbcg_torch._drawing.canvas import COLOURS

METHODS = ("gibbs", "sbg", "sbcg", "dbcg", "annealed")
ONE_OF_EACH_FAMILY = ("Grids_16", "Promedus_25", "linkage_16", "students_03_02-0015")
WIDTHS = (2, 5, 8)


def collect(paths, settings, arguments):
    """The rows of each model, running those that the file lacks."""
    store = arguments.runs or Path(f"results/figure{arguments.figure}.jsonl")
    store.parent.mkdir(parents=True, exist_ok=True)
    rows = list(map(json.loads, store.read_text().splitlines())) if store.exists() else []
    wanted = [
        s | {"time": arguments.time, "seed": seed} for seed in arguments.seeds for s in settings
    ]
    have = [(row["model"], row["options"]) for row in rows]
    if runs := [(p, o) for o, p in product(wanted, paths) if (name_of(p), o) not in have]:
        for row in measure_all(runs, arguments.jobs):
            rows.append(row)
            with store.open("a") as file:
                print(json.dumps(row), file=file)
    return [[r for r in rows if r["model"] == name_of(p) and r["options"] in wanted] for p in paths]


def having(rows, **options):
    return [row for row in rows if options.items() <= row["options"].items()]


def draw(ax, rows, number, label):
    """The geometric mean over seeds, in a band from the best seed to the worst."""
    curves = [np.array(row["curve"]) for row in rows if row.get("curve")]
    if not curves:
        return
    times = np.linspace(max(curve[0, 0] for curve in curves), rows[0]["options"]["time"], 30)
    logs = np.array([np.interp(times, c[:, 0], np.log(c[:, 1].clip(FLOOR))) for c in curves])
    ax.plot(
        times,
        np.exp(logs.mean(0)),
        color=COLOURS[number],
        label=label,
        marker="osD^v"[number],
        ms=4,
        markevery=[-1],
    )
    ax.fill_between(
        times, np.exp(logs.min(0)), np.exp(logs.max(0)), color=COLOURS[number], alpha=0.18, lw=0
    )
    ax.set(yscale="log", xlim=(0, times[-1] * 1.03))
    ax.set_title(rows[0]["model"], fontsize=10)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.tick_params(which="minor", labelleft=False)


def figure3(arguments):
    settings = [{"method": method, "alpha": 8, "beta": 8} for method in METHODS]
    by_model = collect(model_paths("paper"), settings, arguments)
    figure, axes = plt.subplots(4, 3, figsize=(9.5, 9.5), layout="constrained", sharex=True)
    for ax, rows in zip(axes.flat, by_model, strict=False):
        for number, method in enumerate(METHODS):
            draw(ax, having(rows, method=method), number, method)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    report(by_model, METHODS)
    return figure


def figure4(arguments):
    pairs = sorted({(width, 8) for width in WIDTHS} | {(8, width) for width in WIDTHS})
    paths = [path for path in model_paths("paper") if name_of(path) in ONE_OF_EACH_FAMILY]
    by_model = collect(
        paths, [{"method": "dbcg", "alpha": a, "beta": b} for a, b in pairs], arguments
    )
    figure, axes = plt.subplots(
        2, 4, figsize=(12, 5.5), layout="constrained", sharex=True, sharey="col"
    )
    for row, (varied, fixed) in zip(axes, (("alpha", "beta"), ("beta", "alpha")), strict=True):
        for (ax, rows), (number, width) in product(
            zip(row, by_model, strict=True), enumerate(WIDTHS)
        ):
            draw(ax, having(rows, **{varied: width, fixed: 8}), number, rf"$\{varied}$ = {width}")
        row[-1].legend(
            title=rf"$\{fixed}$ = 8", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
        )
    print_header("Model", *(f"α = {a}, β = {b}" for a, b in pairs))
    for rows in by_model:
        errors = (board(r["error"] for r in having(rows, alpha=a, beta=b)) for a, b in pairs)
        print_row(f"`{rows[0]['model']}`", *(f"{error:.2g}" for error in errors))
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=("3", "4"))
    parser.add_argument("--time", type=float, default=20.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, on one thread each")
    parser.add_argument("--runs", type=Path, help="default: results/figureN.jsonl")
    arguments = parser.parse_args()
    figure = {"3": figure3, "4": figure4}[arguments.figure](arguments)
    figure.supxlabel("Seconds", fontsize=10)
    figure.supylabel("Mean Hellinger error", fontsize=10)
    figure.savefig(Path(__file__).parents[2] / f"docs/figure{arguments.figure}.png", dpi=110)
