"""piggyfs, the same with Reed-Solomon, and btrfs RAID6, on modelled spinning disks.

Needs root, fio, btrfs-progs, 8 GiB of memory and an otherwise idle machine. Rates are in the
disks' own time, and reads are cold.
"""

import argparse
import json
import os
import random
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from arrays import Array, Btrfs, Piggyfs, PiggyfsLess, PiggyfsRadix, PiggyfsRs
from spindles import SLOW, Spindle, spindles
from subjects import run
from workloads import MIB, drop_caches

BIG_BYTES, SCATTERED_BYTES = 1024 * MIB, 256 * MIB
STREAMS, SMALL_FILES = 4, 4000

ARRAYS: dict[str, type[Array]] = {"piggyfs": Piggyfs, "rs": PiggyfsRs, "btrfs": Btrfs,
                                  "less": PiggyfsLess, "pb-radix": PiggyfsRadix}
PARTS = ("large", "streams", "scattered", "fsync", "small", "heal", "share")

# Each row's unit.
ROWS = {
    "seq_write": "MB/s", "streams_write": "MB/s", "scattered_write": "MB/s",
    "seq_read": "MB/s", "streams_read": "MB/s", "scattered_read": "MB/s",
    "rand_read_4k": "/s", "rand_read_4k_x16": "/s", "fsync_4k": "/s",
    "small_create": "files/s", "small_read": "files/s",
    "scrub": "MB/s", "rebuild": "MB/s", "survivor_busy": "s/GB", "rebuild_reads": "× the data",
    "stream_beside_rebuild": "× alone", "rebuild_beside_stream": "× alone",
    "peak_memory": "MiB",
}


class Race:
    """The workloads, in order. Later ones read what earlier ones wrote."""

    def __init__(self, array: Array, disks: list[Spindle]) -> None:
        self.array, self.disks = array, disks
        self.figures: dict[str, float] = {}

    def note_memory(self) -> None:
        if isinstance(self.array, Piggyfs):
            peak = max(self.figures.get("peak_memory", 0), self.array.peak_memory_mib())
            self.figures["peak_memory"] = peak

    def chill(self) -> None:
        self.note_memory()
        self.array.unmount()
        drop_caches()
        self.array.mount()
        time.sleep(2)

    def rate(self, amount: float, work: Callable[[], object]) -> float:
        began = time.monotonic()
        work()
        return amount * SLOW / (time.monotonic() - began)

    def fio(self, row: str, *options: str) -> None:
        report = json.loads(run(
            "fio", "--name=job", f"--directory={self.array.dir}", "--ioengine=psync",
            "--fallocate=none", "--fadvise_hint=0", "--invalidate=0", "--randseed=1",
            "--refill_buffers", "--group_reporting", "--output-format=json", *options))["jobs"][0]
        side = report["read"] if report["read"]["total_ios"] else report["write"]
        amount = side["total_ios"] if ROWS[row] == "/s" else side["io_bytes"] / 1e6
        self.figures[row] = amount * SLOW / (side["runtime"] / 1000)

    def large(self) -> None:
        big = ("--filename=big", f"--size={BIG_BYTES}")
        self.fio("seq_write", *big, "--rw=write", "--bs=1M", "--end_fsync=1")
        self.chill()
        self.fio("seq_read", *big, "--rw=read", "--bs=1M")
        self.chill()
        at_random = (*big, "--rw=randread", "--bs=4k", "--runtime=6")
        self.fio("rand_read_4k", *at_random)
        self.fio("rand_read_4k_x16", *at_random, "--numjobs=16", "--randseed=2")

    def streams(self) -> None:
        streams = (f"--numjobs={STREAMS}", f"--size={BIG_BYTES // STREAMS}", "--bs=1M")
        self.fio("streams_write", *streams, "--rw=write", "--end_fsync=1")
        self.chill()
        self.fio("streams_read", *streams, "--rw=read")

    def scattered(self) -> None:
        """A file written in random order, as a download is, and after a rest read in order."""
        file = ("--filename=scattered", f"--size={SCATTERED_BYTES}")
        self.fio("scattered_write", *file, "--rw=randwrite", "--bs=64k", "--fsync=256",
                 "--end_fsync=1")
        time.sleep(20)
        self.chill()
        self.fio("scattered_read", *file, "--rw=read", "--bs=1M", "--runtime=20")

    def fsync(self) -> None:
        self.fio("fsync_4k", "--filename=log", "--rw=write", "--bs=4k", "--size=64M",
                 "--create_on_open=1", "--fsync=1", "--runtime=6")

    def small(self) -> None:
        rng, tree = random.Random(1), self.array.dir / "tree"

        def create() -> None:
            for number in range(SMALL_FILES):
                folder = tree / str(number // 50)
                folder.mkdir(parents=True, exist_ok=True)
                (folder / str(number)).write_bytes(rng.randbytes(int(2 ** rng.uniform(8, 17))))
            self.array.unmount()

        self.figures["small_create"] = self.rate(SMALL_FILES, create)
        self.array.mount()
        self.chill()
        self.figures["small_read"] = self.rate(
            SMALL_FILES, lambda: run("tar", "-cf", "/dev/zero", "-C", tree, "."))

    def data_megabytes(self) -> float:
        if not (self.array.dir / "big").exists():
            self.fio("seq_write", "--filename=big", f"--size={2 * BIG_BYTES}", "--rw=write",
                     "--bs=1M", "--end_fsync=1")
        return int(run("du", "-sb", self.array.dir).split()[0]) / 1e6

    def of_survivors(self, name: str) -> float:
        return sum(disk.counter(name) for disk in self.disks[:-1])

    def heal(self) -> None:
        """A rebuild's rate is of the lost disk's share of the data. survivor_busy is how long the
        other disks worked in all, for each GB of that."""
        megabytes = self.data_megabytes()
        self.chill()
        self.figures["scrub"] = self.rate(megabytes, self.array.scrub)
        self.note_memory()
        self.array.lose_disk()
        drop_caches()
        busy, read = self.of_survivors("busy_seconds"), self.of_survivors("read_bytes")
        self.figures["rebuild"] = self.rate(megabytes / self.array.data, self.array.rebuild)
        busy = self.of_survivors("busy_seconds") - busy
        self.figures["survivor_busy"] = busy / (megabytes / self.array.data / 1000)
        self.figures["rebuild_reads"] = (self.of_survivors("read_bytes") - read) / 1e6 / megabytes

    def stream_until(self, done: threading.Event) -> float:
        """Read the large file again and again, and give the rate."""
        began, total = time.monotonic(), 0
        with open(self.array.dir / "big", "rb", buffering=0) as file:
            while not done.is_set():
                count = len(file.read(MIB))
                total += count
                if count == 0:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                    file.seek(0)
        return total / (time.monotonic() - began)

    def share(self) -> None:
        """What a stream and a rebuild leave of each other. The stream alone also lacks a disk."""
        if not isinstance(self.array, Piggyfs):
            return  # btrfs cannot lose the same disk twice.
        if "rebuild" not in self.figures:
            self.heal()
        megabytes = self.data_megabytes()
        self.array.lose_disk()
        self.chill()
        done = threading.Event()
        threading.Timer(6, done.set).start()
        alone = self.stream_until(done)
        self.chill()
        done.clear()
        with ThreadPoolExecutor() as pool:
            stream = pool.submit(self.stream_until, done)
            try:
                rebuild = self.rate(megabytes / self.array.data, self.array.rebuild)
            finally:
                done.set()
            self.figures["stream_beside_rebuild"] = stream.result() / alone
        self.figures["rebuild_beside_stream"] = rebuild / self.figures["rebuild"]


def measure(kind: type[Array], parts: list[str], data: int, parity: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="piggyfs-disks.", dir="/var/tmp") as home, \
            spindles(Path(home, "disks"), data + parity + 1) as disks:
        array = kind(Path(home), [disk.device for disk in disks], parity)
        try:
            array.create()
            array.mount()
            race = Race(array, disks)
            for part in PARTS:
                if part in parts:
                    getattr(race, part)()
            race.note_memory()
            array.unmount()
            return race.figures
        finally:
            array.release()


def cell(figure: float | None) -> str:
    if figure is None:
        return ""
    if figure < 2:
        return f"{figure:.2f}"
    return f"{figure:.1f}" if figure < 50 else f"{figure:,.0f}"


def report(figures: dict[str, dict[str, float]]) -> None:
    print(f"| workload | {' | '.join(figures)} |")
    print("|---|" + "--:|" * len(figures))
    for row, unit in ROWS.items():
        cells = [cell(of_array.get(row)) for of_array in figures.values()]
        if any(cells):
            print(f"| {row}, {unit} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", nargs="+", choices=ARRAYS, default=["piggyfs", "rs", "btrfs"])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=int, default=4)
    parser.add_argument("--parity", type=int, default=2)
    args = parser.parse_args()
    if "btrfs" in args.subjects and args.parity != 2:
        parser.error("btrfs RAID6 has two parities: leave it out with --subjects")
    if os.geteuid() != 0:
        sys.exit("the benchmark needs root, to make loop devices and to drop caches")
    if not shutil.which("fio"):
        sys.exit("fio is missing: install the Debian package fio")
    if "btrfs" in args.subjects and not shutil.which("mkfs.btrfs"):
        sys.exit("mkfs.btrfs is missing: install the Debian package btrfs-progs")

    figures = {}
    for name in args.subjects:
        figures[name] = measure(ARRAYS[name], args.only, args.data, args.parity)
        print(f"{name}: {json.dumps(figures[name])}", file=sys.stderr)
    report(figures)


if __name__ == "__main__":
    main()
