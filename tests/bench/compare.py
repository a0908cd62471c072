"""piggyfs, GlusterFS disperse and the bare directory, in alternating rounds. Needs root."""

import argparse
import os
import random
import shutil
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import compression
import encryption
import replication
from subjects import Bare, Gluster, Piggyfs
from workloads import MIB, Size, Workloads, archive, sync_path

SUBJECTS: dict[str, type[Bare]] = {"bare": Bare, "gluster": Gluster, "piggyfs": Piggyfs}
SMALL_FILES = 500

# Each row's unit, and how many times GlusterFS's rate piggyfs aims for.
ROWS = {
    "seq_write": ("MB/s", 3), "seq_read": ("MB/s", 5), "rand_read_4k": ("/s", 6),
    "rand_write_4k": ("/s", 15), "fsync_4k": ("/s", 6), "small_create": ("/s", 40),
    "small_read": ("/s", 30), "stat_walk": ("/s", 8), "remove": ("/s", 20),
    "rebuild_large": ("MB/s", 8), "rebuild_small": ("files/s", 50),
}

# Each of these has a table of its own.
FEATURES = {"compression": compression, "encryption": encryption, "replication": replication}


def measure(subject: Bare, size: Size, rows: list[str]) -> Iterator[tuple[str, float]]:
    if not any(row in ROWS for row in rows):
        return
    with subject.entered():
        loads = Workloads(subject.dir, size, subject.chill)
        for name in (name for name in loads.table if name in rows):
            yield name, loads.run(name)
        if "rebuild_large" in rows and (rebuilt := subject.rebuild()):
            yield "rebuild_large", rebuilt[0] / rebuilt[1] / 1e6
    if "rebuild_small" not in rows:
        return
    with subject.entered():
        for number in range(SMALL_FILES):
            (subject.dir / f"file{number}").write_bytes(random.randbytes(8192))
        sync_path(subject.dir)
        if rebuilt := subject.rebuild():
            yield "rebuild_small", SMALL_FILES / rebuilt[1]


def report(rates: dict[str, dict[str, list[float]]]) -> None:
    print("| workload | bare | GlusterFS | piggyfs | × bare | × GlusterFS | aim |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for row, (unit, aim) in ROWS.items():
        median = {name: statistics.median(values) for name, values in rates[row].items()}
        if not median:
            continue
        cells = [f"{median[name]:,.0f}" if name in median else "" for name in SUBJECTS]
        cells += [f"{median['piggyfs'] / median[name]:.{digits}f}"
                  if name in median and "piggyfs" in median else ""
                  for name, digits in (("bare", 2), ("gluster", 1))]
        print(f"| {row}, {unit} | {' | '.join(cells)} | {aim} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, help="a directory on the disk to measure")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="an eighth of the work")
    parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=list(SUBJECTS))
    parser.add_argument("--rows", nargs="+", choices=[*ROWS, *FEATURES], default=[*ROWS, *FEATURES],
                        help="later rows need the files of seq_write and small_create")
    args = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("the benchmark needs root, to drop caches and to run GlusterFS")
    for program, package in (("fio", "fio"), ("glusterd", "glusterfs-server"), ("ip", "iproute2")):
        if not shutil.which(program) and (program == "fio" or "gluster" in args.subjects):
            sys.exit(f"{program} is missing: install the Debian package {package}")

    size = Size(128 * MIB, 1250, 1, 4) if args.quick else Size()
    archive(size.files)
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    feature_rounds: dict[str, list[object]] = {name: [] for name in FEATURES if name in args.rows}
    with tempfile.TemporaryDirectory(prefix="piggyfs-bench.", dir=args.dir) as home:
        for turn in range(args.rounds):
            for name in args.subjects[::-1 if turn % 2 else 1]:
                subject = SUBJECTS[name](Path(home, name).resolve())
                for row, rate in measure(subject, size, args.rows):
                    rates[row][name].append(rate)
                    print(f"round {turn + 1}: {name} {row} {rate:,.1f}", file=sys.stderr)
            for name, rounds in feature_rounds.items():
                rounds.append(FEATURES[name].measure(Path(home).resolve(), size, turn))
    if any(rates.values()):
        report(rates)
    for name, rounds in feature_rounds.items():
        FEATURES[name].report(rounds)


if __name__ == "__main__":
    main()
