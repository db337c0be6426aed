"""Run the benchmarks beside their peers and print Markdown tables.

Usage: python benches/compare.py [FAMILY ...] [--only TEXT]
"""

import argparse
import importlib

from peers import harness

FAMILIES = (
    "nnls",
    "weighted",
    "ridge",
    "linear",
    "sphere",
    "ellipsoid",
    "sets",
    "small",
    "spg",
    "cluster",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--only", default="", help="run the workloads whose name contains this")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown family {unknown.pop()}; choose from {', '.join(FAMILIES)}")
    print(harness.machine())
    for family in arguments.families or FAMILIES:
        print(f"\n### {family}\n")
        harness.report(importlib.import_module(f"peers.{family}").WORKLOADS, arguments.only)


if __name__ == "__main__":
    main()
