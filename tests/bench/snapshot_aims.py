"""What snapshots and clones cost on 4+2, each figure beside its aim. Needs root."""

import argparse
import errno
import json
import os
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from subjects import PIGGYFS, Piggyfs, run, wait_for
from workloads import MIB, Size, Workloads, archive, drop_caches, sync_path

PARTS = ["take", "workloads", "clone", "full"]
FEW_FILES = FILES_PER_DIRECTORY = 1000
TAKES = 21
SNAPSHOTS = 100
NONE, EARLY, LATE, OTHER = "none", "100 at mounting", "100 since mounting", "other program"


def report(what: str, value: float, aim: str = "") -> None:
    print(f"| {what} | {value:,.2f} | {aim} |", flush=True)


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def snapshot(subject: Piggyfs, action: str, *args: object) -> str:
    return run(PIGGYFS, "snapshot", action, subject.volume, *args)


def node_bytes(subject: Piggyfs) -> int:
    """du fails if a file goes while it looks, and still gives the sum."""
    return int(run("du", "-scB1", *subject.nodes, check=False).splitlines()[-1].split()[0])


def file_path(subject: Piggyfs, number: int) -> str:
    return f"{subject.dir}/{number // FILES_PER_DIRECTORY}/{number}"


def make_files(subject: Piggyfs, count: int) -> None:
    for number in range(count):
        if number % FILES_PER_DIRECTORY == 0:
            (subject.dir / str(number // FILES_PER_DIRECTORY)).mkdir()
        os.mknod(file_path(subject, number))
    sync_path(subject.dir)


def take_ms(subject: Piggyfs, turn: int) -> float:
    Path(file_path(subject, turn)).write_text("changed")
    return 1000 * timed(lambda: snapshot(subject, "create", f"take{turn}"))


def diff_ms(subject: Piggyfs, files: int, changed: int) -> float:
    old, new = f"before{changed}", f"after{changed}"
    snapshot(subject, "create", old)
    for number in random.Random(changed).sample(range(files), changed):
        os.utime(file_path(subject, number))
    snapshot(subject, "create", new)
    if len(json.loads(snapshot(subject, "diff", old, new, "--json"))) != changed:
        raise RuntimeError(f"the diff does not show {changed} changes")
    return 1000 * statistics.median(
        timed(lambda: snapshot(subject, "diff", old, new)) for _ in range(3))


def measure_taking(home: Path, many: int) -> None:
    """The times are those of the whole command. The two volumes take turns."""
    subjects = {files: Piggyfs(home / str(files)) for files in (FEW_FILES, many)}
    with ExitStack() as stack:
        for files, subject in subjects.items():
            stack.enter_context(subject.entered())
            make_files(subject, files)
            subject.chill()
        times: dict[int, list[float]] = defaultdict(list)
        for turn in range(TAKES):
            for files, subject in subjects.items():
                times[files].append(take_ms(subject, turn))
        for files in subjects:
            report(f"snapshot of {files:,} files, median ms", statistics.median(times[files]),
                   "under 50, and the same for both")
            report(f"snapshot of {files:,} files, slowest ms", max(times[files]))
        report("of which starting the program, median ms", 1000 * statistics.median(
            timed(lambda: run(PIGGYFS, "--version")) for _ in range(TAKES)))
        for files, changed in ((FEW_FILES, 10), (many, 10), (many, 1000), (many, many // 20)):
            report(f"diff of {changed:,} changes among {files:,} files, ms",
                   diff_ms(subjects[files], files, changed), "by the changes")


def write_file(path: Path, size: int) -> int:
    """Returns how much fitted."""
    block, written = random.randbytes(MIB), 0
    try:
        with open(path, "wb", buffering=0) as file:
            while written < size:
                written += file.write(block)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    sync_path(path.parent)
    return written


def measure_clone(home: Path, size: int) -> None:
    subject = Piggyfs(home / "clone")
    original, copy = subject.dir / "original", subject.dir / "copy"

    def copy_durably() -> None:
        run("cp", original, copy)
        sync_path(copy)

    with subject.entered():
        empty = node_bytes(subject)
        if write_file(original, size) < size:
            raise RuntimeError(f"{home} has no room for {size // MIB} MiB and its parity")
        subject.chill()
        before = node_bytes(subject)
        report(f"cp and fsync of {size // MIB:,} MiB, s", timed(copy_durably), "under 1")
        report("what that adds to the nodes, %", 100 * (node_bytes(subject) / before - 1),
               "under 1")

        snapshot(subject, "create", "both")
        original.unlink()
        copy.unlink()
        snapshot(subject, "delete", "both")
        report("until deleting their snapshot has freed 99% of the nodes, s", timed(
            lambda: wait_for("the room", lambda: node_bytes(subject) < empty + before / 100, 300)))


def measure_full(home: Path, disk_bytes: int) -> None:
    disks = [home / f"disk{i}" for i in range(6)]
    subject = Piggyfs(home / "full", [disk / "node" for disk in disks])
    with ExitStack() as stack:
        for disk in disks:
            disk.mkdir()
            run("mount", "-t", "tmpfs", "-o", f"size={disk_bytes}", "tmpfs", disk)
            stack.callback(run, "umount", disk)
        stack.enter_context(subject.entered())
        file = subject.dir / "file"
        fitted = write_file(file, sys.maxsize)
        file.unlink()

        for name in range(9):
            write_file(file, fitted // 10)
            snapshot(subject, "create", name)
        write_file(subject.dir / "rest", sys.maxsize)
        for name in range(9):
            snapshot(subject, "delete", name)
        for path in subject.dir.iterdir():
            path.unlink()
        report("what fits a full volume once its snapshots are deleted, % of a new one",
               100 * write_file(file, sys.maxsize) / fitted, "100")


def run_workloads(subject: Piggyfs, kind: str, size: Size) -> Iterator[tuple[str, float]]:
    """Each workload follows a snapshot, so that it changes what one holds. Unlike `make bench`,
    this keeps one mount, since another would begin with the snapshots."""
    loads = Workloads(subject.dir, size, drop_caches)
    has_snapshots = kind in (EARLY, LATE)
    with subject.entered():
        if has_snapshots:
            for number in range(SNAPSHOTS - len(loads.table)):
                (subject.dir / "turn").write_text(str(number))
                snapshot(subject, "create", number)
        if kind == EARLY:
            subject.chill()
        for name in loads.table:
            if has_snapshots:
                snapshot(subject, "create", name)
            yield name, loads.run(name)


def measure_workloads(home: Path, size: Size, rounds: int, other: Path | None) -> None:
    programs = {NONE: PIGGYFS, EARLY: PIGGYFS, LATE: PIGGYFS} | ({OTHER: other} if other else {})
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    archive(size.files)
    for turn in range(rounds):
        for kind in list(programs)[::-1 if turn % 2 else 1]:
            subject = Piggyfs(home / "workloads", program=programs[kind].resolve())
            for name, rate in run_workloads(subject, kind, size):
                rates[name][kind].append(rate)
                print(f"round {turn + 1}: {kind}: {name} {rate:,.1f}", file=sys.stderr)

    print(f"\n| workload | rate with none | × {OTHER} (aim 0.95) | {EARLY}, × none (aim 0.85) "
          f"| {LATE}, × none (aim 0.85) |\n|---|--:|--:|--:|--:|")
    for name, of_kind in rates.items():
        median = {kind: statistics.median(values) for kind, values in of_kind.items()}
        beside_other = f"{median[NONE] / median[OTHER]:.2f}" if other else ""
        print(f"| {name} | {median[NONE]:,.0f} | {beside_other} "
              f"| {median[EARLY] / median[NONE]:.2f} | {median[LATE] / median[NONE]:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, help="a directory with 16 GiB free")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=int, default=3, help="of the workloads")
    parser.add_argument("--quick", action="store_true", help="a tenth of the work")
    parser.add_argument("--other", type=Path, help="another piggyfs, to run the workloads on too")
    args = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("the benchmark needs root, to drop caches and to mount small disks")
    if "workloads" in args.parts and not shutil.which("fio"):
        sys.exit("fio is missing: install the Debian package fio")
    if args.other and not os.access(args.other, os.X_OK):
        sys.exit(f"{args.other} is no program")

    part = 10 if args.quick else 1
    with tempfile.TemporaryDirectory(prefix="piggyfs-bench.", dir=args.dir) as name:
        home = Path(name).resolve()
        print("| measure | result | aim |\n|---|--:|---|")
        if "take" in args.parts:
            measure_taking(home, 1_000_000 // part)
        if "clone" in args.parts:
            measure_clone(home, 10240 * MIB // part)
        if "full" in args.parts:
            measure_full(home, (64 if args.quick else 256) * MIB)
        if "workloads" in args.parts:
            size = Size(1024 // part * MIB, 10_000 // part, sample_s=1 if args.quick else 2)
            measure_workloads(home, size, args.rounds, args.other)


if __name__ == "__main__":
    main()
