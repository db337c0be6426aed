"""Timing, memory and tables for the comparison with peers."""

import ctypes
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import nearpoint as nr

Call = Callable[[], Any]
Record = dict[str, Any]
ROUNDS = 5
# OpenBLAS threads spin for a while after a call, and would be charged to the next contestant.
SETTLE_SECONDS = 0.15


class Unavailable(Exception):
    """A workload's data or peer is not on this machine."""


@dataclass(frozen=True)
class Peer:
    """`call` does `share` of the workload. `clock` reads a solver's own time off its result.

    A peer that is not the `yardstick` is shown beside the ratio. `note` describes its result.
    """

    call: Call
    share: float = 1.0
    clock: Callable[[Any], float] | None = None
    yardstick: bool = True
    note: Callable[[Any], str] | None = None
    rounds: int = ROUNDS


@dataclass(frozen=True)
class Workload:
    """`check` takes our result and the peers' by name, raises if ours is wrong, and describes it.

    The ratio is the fastest peer's time over ours. `resized(k)` gives our call on k items.
    """

    ours: Call
    peers: Mapping[str, Peer]
    target: float | None
    check: Callable[[Any, dict[str, Any]], str]
    items: int = 1
    resized: Callable[[int], Call] | None = None
    rounds: int = ROUNDS
    close: Callable[[], None] = lambda: None
    # Reads evaluations off a result, ours or a peer's, where they are compared in place of time.
    evaluations: Callable[[Any], float] | None = None


def dataset(name: str) -> Any:
    folder = os.environ.get("NEARPOINT_DATA")
    if not folder:
        raise Unavailable("NEARPOINT_DATA is not set")
    return np.load(Path(folder) / f"{name}.npz")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {nr.instruction_set()}, "
        f"{nr.get_num_threads()} threads, "
        f"{platform.system()}, Python {platform.python_version()}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__}"
    )


def timed(peer: Peer) -> tuple[float, Any]:
    """Seconds for the whole workload. A call under a second is repeated, and not itself counted."""
    time.sleep(SETTLE_SECONDS)
    times, began = [], time.perf_counter()
    while not times or time.perf_counter() - began < (1 if len(times) == 1 else 0.1):
        # A virtual machine is slow to hand out memory that it has not used lately.
        result = None
        start = time.perf_counter()
        result = peer.call()
        elapsed = time.perf_counter() - start
        times.append(peer.clock(result) if peer.clock else elapsed)
    return statistics.median(times[1:] or times) / peer.share, result


def race(contestants: Mapping[str, Peer]) -> tuple[dict[str, float], dict[str, Any]]:
    """Alternate the contestants, and return their median times and last results."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    results = {}
    for round_ in range(ROUNDS):
        for name, peer in contestants.items():
            if round_ < peer.rounds:
                seconds, results[name] = timed(peer)
                times[name].append(seconds)
    return {name: statistics.median(values) for name, values in times.items()}, results


def peak_megabytes(call: Call) -> float:
    """The growth of resident memory during the call, less its output. NaN off Linux."""
    if platform.libc_ver()[0] != "glibc":
        return float("nan")

    def kilobytes(key: str) -> int:
        return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    result = call()
    parts = result.__getstate__().values() if isinstance(result, nr.Result) else [result]
    output = sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
    return max(0.0, ((kilobytes("VmHWM") - before) * 1024 - output) / 1e6)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = nr.get_num_threads()
    nr.set_num_threads(count)
    try:
        yield
    finally:
        nr.set_num_threads(before)


def duration(seconds: float) -> str:
    units = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")]
    size, unit = next((pair for pair in units if seconds >= pair[0]), (1e-9, "ns"))
    return f"{digits(seconds / size)} {unit}"


def digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def verdict(ratio: float, target: float | None) -> str:
    return (
        "none" if target is None else f"{target:.3g}×" + ("" if ratio >= target else " **missed**")
    )


def comparison(name: str, workload: Workload) -> Record:
    contestants = {"ours": Peer(workload.ours, rounds=workload.rounds), **workload.peers}
    cost = duration
    if workload.evaluations:
        results = {key: peer.call() for key, peer in contestants.items()}
        times = {key: workload.evaluations(result) for key, result in results.items()}
        cost = "{:,.0f} evaluations".format
    else:
        times, results = race(contestants)
    ours = times.pop("ours")
    ratio = min(times[name] for name, peer in workload.peers.items() if peer.yardstick) / ours
    notes = {key: peer.note(results[key]) for key, peer in workload.peers.items() if peer.note}
    accuracy = workload.check(results.pop("ours"), results)
    megabytes = peak_megabytes(workload.ours)
    each = {key: value / workload.items for key, value in times.items()}
    row(
        name,
        cost(ours / workload.items) + (" each" if workload.items > 1 else ""),
        "; ".join(
            f"{key} {cost(each[key])}" + (f" ({notes[key]})" if key in notes else "")
            for key in each
        ),
        f"**{digits(ratio)}×**",
        verdict(ratio, workload.target),
        accuracy,
        f"{megabytes:.1f} MB",
    )
    return {
        "ours": ours / workload.items,
        "peers": each,
        "notes": notes,
        "is_batch": workload.items > 1,
        "is_counted": workload.evaluations is not None,
        "accuracy": accuracy,
        "megabytes": megabytes,
    }


def scaling(workload: Workload) -> Record:
    assert workload.resized
    few = max(workload.items, 20_000) if workload.items < 100_000 else 100_000
    small, large = workload.resized(few), workload.resized(10 * few)

    def alone() -> Any:
        with threads(1):
            return large()

    def paired() -> Any:
        with threads(2):
            return large()

    contestants = {"small": small, "large": large, "alone": alone, "paired": paired}
    times, _ = race({key: Peer(call, rounds=3) for key, call in contestants.items()})
    return {
        "items": few,
        "speedup": times["alone"] / times["paired"],
        "growth": times["large"] / times["small"],
        "megabytes": [peak_megabytes(small), peak_megabytes(large)],
    }


def report(workloads: Mapping[str, Callable[[], Workload]], only: str) -> dict[str, Record]:
    row("Workload", "nearpoint", "Peer", "Ratio", "Target", "Accuracy", "Extra memory")
    row(*["---"] * 7)
    records = {}
    for name, build in workloads.items():
        if only not in name:
            continue
        try:
            workload = build()
        except (Unavailable, ModuleNotFoundError) as reason:
            row(name, f"skipped: {reason}", *[""] * 5)
            continue
        try:
            records[name] = comparison(name, workload)
        finally:
            workload.close()
        if workload.resized:
            records[name]["scaling"] = scaling(workload)
    report_scaling({name: r["scaling"] for name, r in records.items() if "scaling" in r})
    return records


def report_scaling(batches: dict[str, Record]) -> None:
    if batches:
        print()
        row("Batch (items)", "Two threads over one (≥ 1.7)", "Ten times the items (≤ 12)", "Memory")
        row(*["---"] * 4)
    for name, batch in batches.items():
        row(
            f"{name} ({batch['items']:,} and {10 * batch['items']:,})",
            f"{batch['speedup']:.2f}×" + ("" if batch["speedup"] >= 1.7 else " **missed**"),
            f"{batch['growth']:.1f}×" + ("" if batch["growth"] <= 12 else " **missed**"),
            "{:.1f} and {:.1f} MB".format(*batch["megabytes"]),
        )
