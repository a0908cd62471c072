"""The nine workloads of `make bench`. Each is one thread doing buffered I/O, with cold caches.

A timed write ends with fsync, since plain sync never reaches a FUSE daemon. A workload that meets
its time limit gives the rate of the part that it did.
"""

import io
import json
import os
import random
import subprocess
import tarfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

MIB = 1 << 20
TIMED_OUT = 124


@dataclass(frozen=True)
class Size:
    file_bytes: int = 1024 * MIB
    files: int = 10_000
    sample_s: int = 4  # For workloads with no natural end.
    limit_s: int = 15  # For the others.


def sync_path(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3\n")
    for program in ("fio", "tar", "find", "rm", "timeout", "stdbuf"):
        subprocess.run([program, "--version"], capture_output=True, check=True)


def fio(path: Path, seconds: int, **job: object) -> tuple[float, float]:
    """Operations a second, and MB/s."""
    fixed = {"name": "bench", "filename": path.name, "ioengine": "psync", "fallocate": "none",
             "fadvise_hint": 0, "invalidate": 0, "randseed": 1, "runtime": seconds,
             "output-format": "json"}
    done = subprocess.run(["fio"] + [f"--{key}={value}" for key, value in (fixed | job).items()],
                          cwd=path.parent, capture_output=True, check=True, timeout=seconds + 300)
    result = json.loads(done.stdout)["jobs"][0]["read" if "read" in str(job["rw"]) else "write"]
    elapsed = result["runtime"] / 1000
    return result["total_ios"] / elapsed, result["io_bytes"] / elapsed / 1e6


@cache
def archive(files: int) -> bytes:
    """Fifty files to a directory, of 256 bytes to 32 KiB, evenly spread in the logarithm."""
    rng, packed = random.Random(1), io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for number in range(files):
            entry = tarfile.TarInfo(f"tree/{number // 500}/{number // 50}/file{number}")
            entry.size = round(256 * 128 ** rng.random())
            tar.addfile(entry, io.BytesIO(rng.randbytes(entry.size)))
    return packed.getvalue()


class Workloads:
    """They run in the order of `table`: later ones use the files of earlier ones."""

    def __init__(self, root: Path, size: Size, chill: Callable[[], None] = drop_caches) -> None:
        self.root, self.size, self.chill = root, size, chill
        self.big = root / "big"
        self.table: dict[str, Callable[[], float]] = {
            step.__name__: step for step in (
                self.seq_write, self.seq_read, self.rand_read_4k, self.rand_write_4k, self.fsync_4k,
                self.small_create, self.small_read, self.stat_walk, self.remove)}

    def run(self, name: str) -> float:
        self.chill()
        return self.table[name]()

    def seq_write(self) -> float:
        return fio(self.big, 4 * self.size.limit_s, rw="write", bs="1M", size=self.size.file_bytes,
                   end_fsync=1)[1]

    def seq_read(self) -> float:
        return fio(self.big, self.size.limit_s, rw="read", bs="1M")[1]

    def rand_read_4k(self) -> float:
        return fio(self.big, self.size.sample_s, rw="randread", bs="4k")[0]

    def rand_write_4k(self) -> float:
        # If most blocks were dirty, the final flush would be a sequential write.
        return fio(self.big, self.size.sample_s, rw="randwrite", bs="4k",
                   io_size=self.size.file_bytes // 10, end_fsync=1)[0]

    def fsync_4k(self) -> float:
        return fio(self.root / "log", self.size.sample_s, rw="write", bs="4k", size="1G",
                   create_on_open=1, fsync=1)[0]

    def per_file(self, *command: str, feed: bytes = b"", writes: bool = False) -> float:
        """The command names each file as it gets to it."""
        began = time.monotonic()
        done = subprocess.run(["timeout", str(self.size.limit_s), "stdbuf", "-oL", *command],
                              cwd=self.root, input=feed, stdout=subprocess.PIPE, check=False)
        if done.returncode != TIMED_OUT:
            done.check_returncode()
        if writes:
            os.sync()
            sync_path(self.root)
        return done.stdout.count(b"/file") / (time.monotonic() - began)

    def small_create(self) -> float:
        return self.per_file("tar", "--no-same-owner", "-xvf", "-", feed=archive(self.size.files),
                             writes=True)

    def small_read(self) -> float:
        return self.per_file("tar", "-cvf", "/dev/zero", "tree")  # tar reads nothing for /dev/null.

    def stat_walk(self) -> float:
        return self.per_file("find", "tree", "-printf", "%p %s\n")

    def remove(self) -> float:
        return self.per_file("rm", "-rv", "tree", writes=True)
