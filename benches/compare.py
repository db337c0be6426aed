"""Run the benchmarks beside their peers and print Markdown tables.

Usage: python benches/compare.py [FAMILY ...] [--only TEXT] [--record FILE]
"""

import argparse
import importlib
import json
from pathlib import Path

from peers import harness

FAMILIES = (
    "nnls",
    "weighted",
    "ridge",
    "routes",
    "linear",
    "constraints",
    "sphere",
    "ellipsoid",
    "sets",
    "small",
    "spg",
    "layers",
    "cluster",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--only", default="", help="run the workloads whose name contains this")
    parser.add_argument("--record", type=Path, help="keep the figures, for publish.py")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown family {unknown.pop()}; choose from {', '.join(FAMILIES)}")
    print(harness.machine())
    records = {}
    for family in arguments.families or FAMILIES:
        print(f"\n### {family}\n")
        workloads = importlib.import_module(f"peers.{family}").WORKLOADS
        records[family] = harness.report(workloads, arguments.only)
        if arguments.record:
            arguments.record.parent.mkdir(parents=True, exist_ok=True)
            arguments.record.write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
