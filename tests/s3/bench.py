"""piggyfs on six S3 nodes beside parallel curl, on one Ceph, and what a segment costs there.

Rounds alternate. curl moves objects of a shard's size: as many bytes as piggyfs must, parity
included. It runs at several levels of parallelism, and its best counts.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import ceph
import proxy

MIB = 1 << 20
SHARD_BYTES = 4 * MIB
DATA, NODES = 4, 6
CURL_LEVELS = (6, 24)
PIGGYFS = Path(os.environ.get("PIGGYFS", "tools/piggyfs")).absolute()
BLOCKS = os.urandom(SHARD_BYTES)


def piggyfs(*args: object, code: int | None = 0) -> str:
    done = subprocess.run([PIGGYFS, *map(str, args)], capture_output=True, text=True, check=False,
                          timeout=1800)
    if code is not None and done.returncode != code:
        sys.exit(f"piggyfs {args[0]} failed: {done.stderr}")
    return done.stdout


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def write(path: Path, size: int) -> None:
    with open(path, "wb", buffering=0) as file:
        for start in range(0, size, MIB):
            file.write(memoryview(BLOCKS)[start % SHARD_BYTES:][:min(MIB, size - start)])
        os.fsync(file.fileno())


def read(path: Path) -> None:
    block = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(block):
            pass


class Volume:
    def __init__(self, cluster: ceph.Cluster, scratch: Path, code: str) -> None:
        self.bucket = cluster.bucket()
        self.path, self.dir = scratch / f"{self.bucket.name}.db", scratch / self.bucket.name
        self.dir.mkdir()
        piggyfs("create", self.path, "--code", code,
                *(f"s3://{self.bucket.name}/node{i}" for i in range(NODES)))

    @contextlib.contextmanager
    def mounted(self) -> Iterator[Path]:
        piggyfs("mount", self.path, self.dir)
        try:
            yield self.dir
        finally:
            piggyfs("unmount", self.dir)


def time_piggyfs(cluster: ceph.Cluster, scratch: Path, size: int) -> tuple[float, float]:
    volume = Volume(cluster, scratch, "pb-all")
    with volume.mounted() as root:
        wrote = seconds(lambda: write(root / "file", size))
    with volume.mounted() as root:
        return wrote, seconds(lambda: read(root / "file"))


def time_curl(cluster: ceph.Cluster, scratch: Path, size: int, level: int) -> tuple[float, float]:
    url, shard = f"{cluster.url}/{cluster.bucket().name}", scratch / "shard"
    shard.write_bytes(BLOCKS)

    def move(count: int, option: str) -> float:
        config = f'user = "{cluster.key}:{cluster.secret}"\n' + "".join(
            f'url = "{url}/{i}"\n{option}\n' for i in range(count))
        return seconds(lambda: subprocess.run(
            ["curl", "-q", "-K", "-", "-f", "--no-progress-meter", "--fail-early", "--parallel",
             "--parallel-immediate", "--parallel-max", str(level),
             "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD",
             "--aws-sigv4", f"aws:amz:{ceph.REGION}:s3"], input=config, text=True, check=True))

    count = size // SHARD_BYTES
    return (move(count * NODES // DATA, f'upload-file = "{shard}"'),
            move(count, f'output = "{os.devnull}"'))


def compare(cluster: ceph.Cluster, scratch: Path, size: int, rounds: int) -> None:
    ours, theirs = [], []
    for _ in range(rounds):
        ours.append(time_piggyfs(cluster, scratch, size))
        theirs.append([time_curl(cluster, scratch, size, level) for level in CURL_LEVELS])
    print(f"MB/s on the wire, medians of {rounds} rounds of {size // MIB} MiB")
    print(f"{'':8}{'piggyfs':>10}{'curl':>10}{'ratio':>8}")
    for i, (name, wire) in enumerate([("write", size * NODES / DATA), ("read", size)]):
        mine = statistics.median(times[i] for times in ours)
        best = min(statistics.median(times[i] for times in level) for level in zip(*theirs))
        print(f"{name:8}{wire / mine / 1e6:10.0f}{wire / best / 1e6:10.0f}{best / mine:8.2f}")


def time_fsync(cluster: ceph.Cluster, scratch: Path) -> None:
    volume = Volume(cluster, scratch, "pb-all")
    syncs, puts = [], []
    with volume.mounted() as root:
        for i in range(50):
            syncs.append(seconds(lambda: write(root / "file", 4096)))
            puts.append(seconds(lambda: volume.bucket.put(f"plain/{i}", BLOCKS[:8192])))
    print(f"\n4 KiB and fsync: {statistics.median(syncs) * 1000:.1f} ms; "
          f"one plain PUT: {statistics.median(puts) * 1000:.1f} ms")


def database_bytes(path: Path) -> int:
    with contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
        return int(database.execute(
            "SELECT sum(pgsize - unused) FROM dbstat WHERE name LIKE 'segment%' "
            "OR name LIKE 'extent%'").fetchone()[0])


def count_segment(cluster: ceph.Cluster, scratch: Path, size: int, code: str) -> None:
    """Through the proxy, for one file and the repair of one node."""
    segments = size / (DATA * SHARD_BYTES)
    with proxy.Proxy(cluster.port) as wire:
        os.environ["AWS_ENDPOINT_URL"] = wire.url
        volume = Volume(cluster, scratch, code)
        empty = database_bytes(volume.path)
        with volume.mounted() as root:
            write(root / "file", size)
        piggyfs("repair", volume.path)  # Whatever tidying it has to do is not counted below.
        stored = [length for key, length in volume.bucket.sizes().items() if "/shards/" in key]
        rows = database_bytes(volume.path) - empty
        volume.bucket.wipe("node0/")
        wire.reset()
        piggyfs("repair", volume.path)
        gets = sum(method == "GET" and "/shards/" in target for method, target in wire.requests)
        print(f"{code:8}{len(stored) / segments:9.2f}{sum(stored) / segments / MIB:12.2f}"
              f"{rows / segments:12.0f}{gets / segments:13.1f}"
              f"{wire.bytes_down / segments / MIB:12.2f}")
    os.environ["AWS_ENDPOINT_URL"] = cluster.url


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=384, help="the file's size, a multiple of 16")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if missing := [tool for tool in (*ceph.TOOLS, "curl") if not shutil.which(tool)]:
        sys.exit(f"needs {', '.join(missing)}: install ceph-mon, ceph-osd, radosgw and curl")

    ceph.isolate()
    with ceph.Cluster() as cluster, tempfile.TemporaryDirectory(prefix="piggyfs-bench.") as name:
        os.environ.update(cluster.environment())
        compare(cluster, Path(name), args.mib * MIB, args.rounds)
        time_fsync(cluster, Path(name))
        print("\nFor each segment of 16 MiB")
        print(f"{'':8}{'objects':>9}{'stored MiB':>12}{'row bytes':>12}{'repair GETs':>13}"
              f"{'repair MiB':>12}")
        for code in "pb-all", "rs":
            count_segment(cluster, Path(name), args.mib * MIB, code)


if __name__ == "__main__":
    main()
