"""The rows of `make bench` for compression: the same work on a volume with it and on one without.
Shards are read with direct I/O, so mounting again leaves nothing cached."""

import json
import os
import random
import statistics
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from subjects import PIGGYFS, Piggyfs, run
from workloads import MIB, Size, fio

SAMPLE_BYTES = 64 * MIB
SETTINGS = ("off", "zstd")

Figures = dict[str, float]


@cache
def sample(kind: str) -> bytes:
    """A file repeats this, too far apart for any frame to gain by it."""
    if kind == "random":
        return random.Random(1).randbytes(SAMPLE_BYTES)
    text = bytearray()
    for header in sorted(Path("/usr/include").rglob("*.h")):
        if len(text) < SAMPLE_BYTES and header.is_file():
            text += header.read_bytes()
    return bytes(text)


def write(path: Path, data: bytes, size: int) -> None:
    with open(path, "wb", buffering=0) as out:
        while out.tell() < size:
            start = out.tell() % len(data)
            out.write(memoryview(data)[start:start + min(MIB, size - out.tell())])
        os.fsync(out.fileno())


def read(path: Path) -> None:
    block = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(block):
            pass


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def timed(volume: Piggyfs, name: str, size: int, work: Callable[[], None]) -> Figures:
    pid = volume.pid()
    began, cpu_before = time.monotonic(), cpu_seconds(pid)
    work()
    return {f"{name}, MB/s": size / (time.monotonic() - began) / 1e6,
            f"{name}, the daemon's CPU s/GB": (cpu_seconds(pid) - cpu_before) / size * 1e9}


def remount(volume: Piggyfs) -> None:
    run(PIGGYFS, "unmount", volume.dir)
    volume.mount()


def measure_one(home: Path, size: Size, setting: str, kind: str) -> Figures:
    volume, data, length = Piggyfs(home / "compression"), sample(kind), size.file_bytes
    path = volume.dir / "big"
    with volume.entered():
        run(PIGGYFS, "set", volume.volume, f"compression={setting}")
        figures = timed(volume, f"{kind} seq_write", length, lambda: write(path, data, length))
        remount(volume)
        shards = [shard for node in volume.nodes for shard in node.glob("shards/*/*")]
        stored = sum(shard.stat().st_size for shard in shards) * 4 / 6
        figures[f"{kind} stored, % before parity"] = 100 * stored / length
        if kind == "random":
            return figures

        figures |= timed(volume, f"{kind} seq_read", length, lambda: read(path))
        remount(volume)
        figures[f"{kind} rand_read_4k, /s"] = fio(path, size.sample_s, rw="randread", bs="4k")[0]
        remount(volume)
        volume.lose_node()
        counts = json.loads(run(PIGGYFS, "repair", volume.volume, "--json"))
        figures[f"{kind} repair reads, % of Reed-Solomon's"] = (
            100 * counts["read_bytes"] / (4 * counts["rebuilt_bytes"]))
    return figures


def measure(home: Path, size: Size, turn: int) -> dict[str, Figures]:
    """One round, by setting."""
    figures: dict[str, Figures] = {setting: {} for setting in SETTINGS}
    for kind in ("text", "random"):
        for setting in SETTINGS[::-1 if turn % 2 else 1]:
            figures[setting] |= measure_one(home, size, setting, kind)
    return figures


def report_ratios(title: str, pair: tuple[str, str], rounds: list[dict[str, Figures]]) -> None:
    print(f"\n| {title} | {pair[0]} | {pair[1]} | × {pair[0]} |\n|---|--:|--:|--:|")
    for row in rounds[0][pair[0]]:
        off, on = (statistics.median(figures[name][row] for figures in rounds) for name in pair)
        digits = 0 if off >= 200 else 2
        print(f"| {row} | {off:,.{digits}f} | {on:,.{digits}f} | {on / off:.2f} |")


def report(rounds: list[dict[str, Figures]]) -> None:
    report_ratios("compression", SETTINGS, rounds)
