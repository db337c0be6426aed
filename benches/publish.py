"""Rewrite the tables of docs/benchmarks.md and of the README, and the chart, from recorded runs.

Usage: python benches/publish.py RUN.json [RUN.json ...]
"""

import json
import re
import statistics
import sys
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt

from peers.harness import Record, digits, duration

ROOT = Path(__file__).parent.parent
# For each job: its family, its workload, the loop that people write, and a compiled peer.
HEADLINES = {
    "Unmixing into 12 minerals": ("nnls", "USGS mixtures, 224×12", "SciPy loop", "SPAMS"),
    "The same, with weights and gaps": (
        "weighted",
        "USGS 224×12, weighted",
        "SciPy loop",
        "SPAMS, masks alone",
    ),
    # SPAMS ends far from the optimum here.
    "Fitting MRI decays": ("nnls", "MRI decays, 48×60", "SciPy loop", None),
    "Choosing a ridge for each voxel": ("ridge", "Chi2(1.02)", "brentq", None),
    "One 4000×2000 problem": ("nnls", "One problem, 4000×2000", "SciPy", None),
    "Fits under 180 inequalities": ("linear", "Fits of 150×45 under 180 rows", None, "DAQP"),
    "Penetration depths of ellipsoids": (
        "ellipsoid",
        "Overlapping 3-D pairs, signed",
        None,
        "coal loop",
    ),
    "Repairing a correlation matrix": (
        "sets",
        "Nearest correlation, usgs13",
        "alternating projections",
        None,
    ),
    "An NNLS layer, both passes": (
        "layers",
        "2048 USGS mixtures, gradients in A and b",
        None,
        "moreau",
    ),
}


def span(values: Iterable[float]) -> str:
    def rounded(value: float) -> str:
        return digits(float(f"{value:.2g}"))

    values = list(values)
    return "–".join(dict.fromkeys(map(rounded, [min(values), max(values)]))) + "×"


def ratios(runs: list[Record], peer: str) -> list[float]:
    return [run["peers"][peer] / run["ours"] for run in runs]


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [head, ["---"] * len(head), *rows])


def timed_row(name: str, runs: list[Record]) -> list[str]:
    last = runs[-1]
    peers = sorted(last["peers"], key=last["peers"].get)
    notes = {peer: f" ({note})" for peer, note in last["notes"].items()}
    time = duration(statistics.median(run["ours"] for run in runs)).replace(" ", "\u00a0")
    return [
        name,
        time + (" each" if last["is_batch"] else ""),
        "; ".join(f"**{span(ratios(runs, peer))}** {peer}{notes.get(peer, '')}" for peer in peers),
        last["accuracy"],
        f"{max(run['megabytes'] for run in runs):.0f}\u00a0MB",
    ]


def counted_row(name: str, run: Record) -> list[str]:
    counts = run["ours"], run["peers"]["L-BFGS-B"]
    return [name, *(f"{count:,.0f}" for count in counts), run["accuracy"]]


def scaling_row(name: str, runs: list[Record]) -> list[str]:
    batches = [run["scaling"] for run in runs]
    memory = (max(batch["megabytes"][k] for batch in batches) for k in (0, 1))
    return [
        f"{name} ({batches[0]['items']:,})",
        span(batch["speedup"] for batch in batches),
        span(batch["growth"] for batch in batches),
        "{:.0f} and {:.0f} MB".format(*memory),
    ]


def manual_tables(families: dict[str, dict[str, list[Record]]]) -> dict[str, str]:
    head = ["Workload", "Time", "Speed over each peer", "Check of the answer", "Memory"]
    tables = {
        family: table(
            head, (timed_row(*pair) for pair in rows.items() if not pair[1][0]["is_counted"])
        )
        for family, rows in families.items()
    }
    every = [pair for rows in families.values() for pair in rows.items()]
    tables["evaluations"] = table(
        ["Function", "nearpoint", "L-BFGS-B", "To the end"],
        (counted_row(name, runs[-1]) for name, runs in every if runs[0]["is_counted"]),
    )
    tables["scaling"] = table(
        ["Batch (items)", "Two threads over one", "Time for ten times the items", "Memory"],
        (scaling_row(name, runs) for name, runs in every if "scaling" in runs[0]),
    )
    return tables


def headline_table(families: dict[str, dict[str, list[Record]]]) -> str:
    def cell(runs: list[Record], peer: str | None) -> str:
        return f"**{span(ratios(runs, peer))}** {peer}" if peer else ""

    rows = (
        [job, *(cell(families[family][name], peer) for peer in peers)]
        for job, (family, name, *peers) in HEADLINES.items()
    )
    return table(["Job", "Speed over SciPy or NumPy", "Speed over a compiled peer"], rows)


def draw(families: dict[str, dict[str, list[Record]]]) -> None:
    figure, panel = plt.subplots(figsize=(8, 3.8), layout="constrained")
    kinds = {"SciPy or NumPy": "tab:blue", "A compiled peer": "tab:orange"}
    for place, (family, name, *peers) in enumerate(HEADLINES.values()):
        named = [(peer, colour) for peer, colour in zip(peers, kinds.values(), strict=True) if peer]
        for k, (peer, colour) in enumerate(named):
            found = ratios(families[family][name], peer)
            height = place + 0.38 * (k - (len(named) - 1) / 2)
            panel.barh(height, statistics.median(found) - 1, 0.36, left=1, color=colour)
            panel.plot([min(found), max(found)], [height] * 2, color="black", lw=1)
            panel.text(1.06 * max(found), height, peer, va="center", fontsize=8)
    panel.set(
        xscale="log", xlim=(1, 500), xlabel="Times as fast: the median and the range of the runs"
    )
    panel.set_xticks([1, 3, 10, 30, 100], ["1×", "3×", "10×", "30×", "100×"])
    panel.set_yticks(range(len(HEADLINES)), HEADLINES)
    panel.invert_yaxis()
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(
        [plt.Rectangle((0, 0), 1, 1, color=c) for c in kinds.values()],
        kinds,
        frameon=False,
        loc="lower right",
    )
    figure.savefig(ROOT / "docs" / "pictures" / "speed.png", dpi=100)


def fill(page: Path, tables: dict[str, str]) -> None:
    """Replace the table after each comment that names one."""
    marked = re.compile(r"(<!-- table: (\w+) -->\n\n)(?:\|.*\n)*")
    text = marked.sub(lambda found: found[1] + tables[found[2]], page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def main() -> None:
    runs = [json.loads(Path(name).read_text()) for name in sys.argv[1:]] or sys.exit(__doc__)
    families = {
        family: {name: [run[family][name] for run in runs] for name in rows}
        for family, rows in runs[0].items()
    }
    fill(ROOT / "docs" / "benchmarks.md", manual_tables(families))
    fill(ROOT / "README.md", {"headlines": headline_table(families)})
    draw(families)


if __name__ == "__main__":
    main()
