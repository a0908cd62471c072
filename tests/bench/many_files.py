"""A million files, a 1 TiB sparse file and a file of a million extents, on 4+2.

Prints each figure beside its target, and fails if one is missed. Without PIGGYFS_FULL=1 it does a
tenth of the work.
"""

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

import harness
from harness import GIB, KIB, MIB

FILES = EXTENTS = 1_000_000 if harness.FULL else 100_000
BATCH = FILES // 10
FILES_PER_DIRECTORY = 1000
SPARSE_BYTES = 1 << 40
ISLANDS = 1024
STALL_S = 1.0


def seconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def create(directory: Path, count: int) -> None:
    directory.mkdir(parents=True)
    for index in range(count):
        fd = os.open(f"{directory}/file{index}", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        os.write(fd, b"x" * 100)
        os.close(fd)


def create_batch(directory: Path, per_directory: int) -> None:
    for index in range(BATCH // per_directory):
        create(directory / str(index), per_directory)
    harness.fsync(directory)


def scatter(path: Path, pieces: int, piece: bytes, stride: int) -> None:
    with open(path, "wb", buffering=0) as file:
        file.truncate(pieces * stride)
        for index in range(pieces):
            os.pwrite(file.fileno(), piece, index * stride)
        os.fsync(file.fileno())


def count_data(path: Path, limit: int) -> int:
    """Read up to `limit` bytes from each place that SEEK_DATA finds, and count those not zero."""
    count = at = 0
    with open(path, "rb", buffering=0) as file:
        while True:
            try:
                at = os.lseek(file.fileno(), at, os.SEEK_DATA)
            except OSError:
                return count
            end = min(os.lseek(file.fileno(), at, os.SEEK_HOLE) + limit, path.stat().st_size)
            while at < end:
                data = os.pread(file.fileno(), min(MIB, end - at), at)
                count += len(data) - data.count(0)
                at += len(data)


def inodes(root: Path) -> int:
    usage = os.statvfs(root)
    return usage.f_files - usage.f_ffree


def longest_wait(root: Path, work: Callable[[], object]) -> tuple[float, float]:
    """The seconds that `work` took, and the most that a small job took meanwhile."""
    waits, done = [], threading.Event()

    def small_job() -> None:
        (root / "probe").write_bytes(b"probe")
        (root / "probe").rename(root / "probed")

    def probe() -> None:
        while not done.wait(0.005):
            waits.append(seconds(small_job))

    thread = threading.Thread(target=probe)
    thread.start()
    try:
        took = seconds(work)
    finally:
        done.set()
        thread.join()
    return took, max(waits, default=took)


class Scale(harness.Case):
    def setUp(self) -> None:
        super().setUp()
        self.missed: list[str] = []

    def tearDown(self) -> None:
        self.assertEqual(self.missed, [])

    def report(self, what: str, value: float, least: float = 0, most: float = 0) -> None:
        target = f"at least {least}" if least else f"under {most}" if most else ""
        print(f"{what:<56}{value:>12,.2f}  {target}", flush=True)
        if value < least or 0 < most <= value:
            self.missed.append(what)

    def report_memory(self, volume: harness.Volume, when: str) -> None:
        status = Path(f"/proc/{volume.pid}/status").read_text()
        peak_kib = int(status.partition("VmHWM:")[2].split()[0])
        self.report(f"peak memory {when}, MiB", peak_kib / KIB, most=512)

    def test_many_files(self) -> None:
        volume = self.volume(6)
        root = volume.mount()
        rates = []
        for batch in range(10):
            per_directory = BATCH if batch == 5 else FILES_PER_DIRECTORY
            rates.append(BATCH / seconds(lambda: create_batch(root / str(batch), per_directory)))
        self.report("creates a second, first tenth", rates[0])
        self.report("creates a second, the tenth in one directory", rates[5])
        self.report("creates a second, last tenth", rates[-1])
        self.report("last tenth / first tenth", rates[-1] / rates[0], least=0.7)
        self.report_memory(volume, "while creating")
        self.report("unmount, s", seconds(volume.unmount))

        harness.evict(volume.path.parent)
        self.report("clean mount, cold, s", seconds(volume.mount), most=1)
        began = time.monotonic()
        sizes = harness.run("find", root, "-type", "f", "-printf", "%s\n").stdout
        self.report("stat of every file, s", time.monotonic() - began)
        self.assertTrue(sizes == "100\n" * FILES)
        self.report_memory(volume, "while walking")
        volume.unmount()
        harness.evict(volume.path.parent)
        self.report("fsck, cold, s", seconds(lambda: volume.run("fsck", "-n")), most=60)

    def read_truncate_delete(self, name: str, pieces: int, piece: bytes, stride: int) -> None:
        volume = self.volume(6)
        root = volume.mount()
        path = root / "file"
        (root / "probed").touch()
        scatter(path, pieces, piece, stride)
        volume.remount()

        def read() -> None:
            self.assertEqual(count_data(path, GIB // ISLANDS), pieces * len(piece))

        def delete() -> None:
            path.unlink()
            harness.wait_until(lambda: inodes(root) == 2, "the file's inode to go", timeout=600)

        steps = {"read": read, "truncate": lambda: os.truncate(path, pieces * stride // 2),
                 "delete": delete}
        for step, work in steps.items():
            took, wait = longest_wait(root, work)
            self.report(f"{name}: {step}, s", took)
            self.report(f"{name}: longest wait of other work, s", wait, most=STALL_S)
        self.report_memory(volume, f"with {name}")
        volume.unmount()
        volume.run("fsck", "-n")

    def test_a_sparse_file(self) -> None:
        self.read_truncate_delete("1 TiB sparse", ISLANDS, b"x" * 64 * KIB, SPARSE_BYTES // ISLANDS)

    def test_a_fragmented_file(self) -> None:
        self.read_truncate_delete(f"{EXTENTS:,} extents", EXTENTS, b"x" * 512, KIB)


if __name__ == "__main__":
    harness.main()
