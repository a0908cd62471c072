"""What a lost node and a long write cost: each figure is a ratio from one run. Needs root."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from subjects import PIGGYFS, Bare, Piggyfs, run
from workloads import MIB, fio

THROTTLE = 50_000_000  # Bytes a second that each surviving node may be read at.
RATE = 80 * MIB


def write(subject: Bare, mib: int) -> float:
    return fio(subject.dir / "big", 600, rw="write", bs="1M", size=mib * MIB, end_fsync=1)[1]


def read(subject: Bare) -> float:
    return fio(subject.dir / "big", 600, rw="read", bs="1M")[1]


@contextmanager
def disks(home: Path, count: int) -> Iterator[list[Path]]:
    points = [home / f"disk{i}" for i in range(count)]
    with ExitStack() as stack:
        for point in points:
            image = point.with_suffix(".img")
            point.mkdir()
            stack.callback(point.rmdir)
            run("mkfs.ext4", "-qF", "-E", "lazy_journal_init=1", image, "1G")
            stack.callback(image.unlink)
            run("mount", "-o", "loop,noinit_itable", image, point)
            stack.callback(run, "umount", point)

            # These stand for nodes behind slow links, where only bytes count. A loop device may
            # claim to spin, and keeps the setting for its next user.
            device = point.stat().st_dev
            rotational = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}",
                              "queue/rotational")
            stack.callback(rotational.write_text, rotational.read_text())
            rotational.write_text("0")
        yield points


@contextmanager
def throttled(points: list[Path]) -> Iterator[Path]:
    """A control group whose reads of these disks are limited; yields its list of processes."""
    old = Path("/sys/fs/cgroup/blkio")
    group = (old if old.exists() else old.parent) / f"piggyfs-bench.{os.getpid()}"
    group.mkdir()
    try:
        for point in points:
            device = f"{os.major(point.stat().st_dev)}:{os.minor(point.stat().st_dev)}"
            if old.exists():
                (group / "blkio.throttle.read_bps_device").write_text(f"{device} {THROTTLE}")
            else:
                (group / "io.max").write_text(f"{device} rbps={THROTTLE}")
        yield group / "cgroup.procs"
    finally:
        group.rmdir()


def slow_disks(home: Path, k: int, r: int) -> dict[str, float]:
    seconds = {}
    with disks(home, k + r) as points, throttled(points[1:]) as processes:
        for code in ("rs", "pb-all"):
            volume = Piggyfs(home / code, [point / code for point in points],
                             ["--data", str(k), "--parity", str(r), "--code", code])
            with volume.entered():
                write(volume, 4 * k * 3 * (k + r))  # Each node takes each role three times.
                volume.chill()
                volume.lose_node()
                processes.write_text(str(volume.pid()))
                began = time.monotonic()
                run(PIGGYFS, "repair", volume.volume)
                seconds[code] = time.monotonic() - began
    return {f"rebuild from 50 MB/s nodes, {k}+{r}: pb-all's time over rs's":
            seconds["pb-all"] / seconds["rs"]}


def shard_bytes(node: Path) -> int:
    return sum(shard.stat().st_size for shard in node.glob("shards/*/*"))


def lost_node(home: Path) -> dict[str, float]:
    volume = Piggyfs(home / "lost")
    with volume.entered():
        write(volume, 2048)
        volume.chill()
        healthy = read(volume)
        volume.chill()
        volume.lose_node()
        degraded = read(volume)

        volume.chill()
        with subprocess.Popen([PIGGYFS, "repair", volume.volume], stdout=subprocess.DEVNULL,
                              stderr=subprocess.DEVNULL) as repair:
            time.sleep(0.2)
            began, before = time.monotonic(), shard_bytes(volume.nodes[0])
            during = fio(volume.dir / "big", 600, rw="read", bs="1M", io_size=512 * MIB)[1]
            beside = (shard_bytes(volume.nodes[0]) - before) / (time.monotonic() - began)
            if repair.poll() is not None:
                raise RuntimeError("the repair ended before the read did")

        rebuilt, seconds = volume.rebuild()
        alone = rebuilt / seconds
        volume.options += f",repair_rate={RATE}"
        rebuilt, seconds = volume.rebuild()
    return {"sequential read with a node missing, over healthy": degraded / healthy,
            "sequential read during a repair, over healthy": during / healthy,
            "repair during that read, over alone": beside / alone,
            "rate of a repair, over repair_rate": rebuilt / seconds / RATE}


def long_write(home: Path) -> dict[str, float]:
    rate, peak = {}, 0
    for mib in (1024, 10240):
        for subject in (Bare(home / "bare"), Piggyfs(home / "long")):
            with subject.entered():
                subject.chill()
                rate[type(subject), mib] = write(subject, mib)
                if isinstance(subject, Piggyfs):
                    status = Path(f"/proc/{subject.pid()}/status").read_text()
                    peak = int(status.split("VmHWM:")[1].split()[0]) // 1024
    ours, disk = (rate[kind, 1024] / rate[kind, 10240] for kind in (Piggyfs, Bare))
    return {"cost a byte of writing 10 GiB, over 1 GiB": ours,
            "the same for the bare disk": disk,
            "the daemon's peak memory in that write, MiB": peak}


PARTS: dict[str, Callable[[Path], dict[str, float]]] = {
    "slow-4+2": lambda home: slow_disks(home, 4, 2),
    "slow-10+4": lambda home: slow_disks(home, 10, 4),
    "lost-node": lost_node,
    "long-write": long_write,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, help="a directory on the disk to measure")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("the benchmark needs root, for loop devices and to drop caches")

    print("| figure | median | rounds |\n|---|--:|---|")
    with tempfile.TemporaryDirectory(prefix="piggyfs-bench.", dir=args.dir) as home:
        for part in args.parts:
            rounds = [PARTS[part](Path(home).resolve()) for _ in range(args.rounds)]
            for name in rounds[0]:
                values = [figures[name] for figures in rounds]
                print(f"| {name} | {statistics.median(values):.2f} |",
                      " ".join(f"{value:.2f}" for value in values), "|", flush=True)


if __name__ == "__main__":
    main()
