"""What each thing costs as a volume grows: two real volumes, and one with made-up rows.

The real ones have shards of 4 KiB, so that they have many. Needs root, 30 GB of disk and half an
hour.
"""

import argparse
import errno
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from subjects import PIGGYFS, run, wait_for
from workloads import MIB, drop_caches

INFLATE = PIGGYFS.parents[1] / "tests" / "bench" / "inflate"
SEGMENT_BYTES, FILE_BYTES = 16384, 1024
QUIET_SECONDS, IDLE_SECONDS = 20, 20
PATIENCE_SECONDS, BUSY_SECONDS = 3600, 30

# Real data, counted in segments of 16 KiB; real files; and made-up segments.
SIZES = {"tenth": (20_000, 100_000, 0), "real": (200_000, 1_000_000, 0),
         "made-up": (2_000, 1_000, 6_000_000)}


def seconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def median_ms(work: Callable[[], object]) -> float:
    return 1000 * statistics.median(seconds(work) for _ in range(9))


@contextmanager
def node_disk(home: Path) -> Iterator[Path]:
    """A filesystem that can be filled. It passes no flush on, which only speeds the building."""
    image, point = home / "disk.img", home / "disk"
    point.mkdir()
    run("mkfs.ext4", "-qF", "-m0", "-N", 2_000_000, "-J", "size=256", image, "4T")
    with ExitStack() as stack:
        run("mount", "-o", "loop,noinit_itable,nobarrier", image, point)
        stack.callback(run, "umount", "-l", point)
        device = point.stat().st_dev
        queue = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/queue/rotational")
        stack.callback(queue.write_text, queue.read_text())
        queue.write_text("0")
        yield point


class Volume:
    def __init__(self, home: Path, disk: Path, shard_size: str) -> None:
        self.disk, self.path, self.dir = disk, home / "volume.db", home / "mnt"
        self.nodes = [disk / f"node{i}" for i in range(6)]
        self.daemon: subprocess.Popen[bytes] | None = None
        self.peak_mib = 0.0
        self.dir.mkdir()
        run(PIGGYFS, "create", self.path, *self.nodes, "--shard-size", shard_size)

    def mount(self, options: str = "rw") -> None:
        daemon = self.daemon = subprocess.Popen(
            [PIGGYFS, "mount", self.path, self.dir, "-f", "-o", options], stderr=subprocess.DEVNULL)
        while not os.path.ismount(self.dir):
            if daemon.poll() is not None:
                raise RuntimeError(f"mount exited {daemon.returncode}")
            time.sleep(0.002)

    def of_daemon(self, file: str, name: str) -> int:
        assert self.daemon
        lines = Path(f"/proc/{self.daemon.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name))

    def processor_seconds(self) -> float:
        assert self.daemon
        tasks = Path(f"/proc/{self.daemon.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def stop(self, kill: bool = False) -> None:
        if not self.daemon:
            return
        if self.daemon.poll() is None:
            self.peak_mib = max(self.peak_mib, self.of_daemon("status", "VmHWM") / 1024)
        if kill:
            self.daemon.send_signal(signal.SIGKILL)
            run("umount", "-l", self.dir, check=False)
        else:
            wait_for("the unmount", self.try_unmount, BUSY_SECONDS)
        self.daemon.wait()
        self.daemon = None

    def try_unmount(self) -> bool:
        """A daemon that has just started asks its own mount for statfs, which keeps it busy."""
        try:
            run(PIGGYFS, "unmount", self.dir)
        except RuntimeError as error:
            if "is busy" not in str(error):
                raise
            return False
        return True

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(
            run(PIGGYFS, "status", self.path, "--json", check=False))
        return status

    def wait_until(self, condition: Callable[[dict[str, Any]], object]) -> None:
        wait_for("the status", lambda: condition(self.status()), PATIENCE_SECONDS)

    def wait_until_healthy(self) -> None:
        self.wait_until(lambda status: status["state"] == "healthy")

    def sync(self) -> None:
        run("sync", self.dir)

    def disk_requests(self) -> int:
        device = self.disk.stat().st_dev
        fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text()
        return int(fields.split()[0]) + int(fields.split()[4])


class Trial:
    """The rows, in order. The last ones wreck the volume."""

    def __init__(self, volume: Volume, size: str) -> None:
        self.volume, self.size = volume, size
        self.is_real = SIZES[size][2] == 0
        self.figures: dict[str, float] = {}
        self.longest = {"lookup": 0.0, "df": 0.0}

    def note(self, row: str, figure: float) -> None:
        self.figures[row] = figure
        print(f"{self.size}: {row}: {cell(figure)}", file=sys.stderr)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """A lookup waits only for the lock. df also waits for the nodes to tell their room."""
        done, top = threading.Event(), self.volume.dir

        def watch(name: str, call: Callable[[], object]) -> None:
            while not done.wait(0.005):
                self.longest[name] = max(self.longest[name], seconds(call))

        with ThreadPoolExecutor() as pool:
            watchers = [pool.submit(watch, "lookup", lambda: (top / str(time.time())).exists()),
                        pool.submit(watch, "df", lambda: os.statvfs(top))]
            try:
                yield
            finally:
                done.set()
            for watcher in watchers:
                watcher.result()

    def build(self) -> None:
        volume, (segments, files, made_up) = self.volume, SIZES[self.size]
        volume.mount()
        block = os.urandom(MIB)
        for number in range(files):
            folder = volume.dir / "files" / str(number // 1000)
            if number % 1000 == 0:
                folder.mkdir(parents=True)
            (folder / f"IMG_{number:08}.jpg").write_bytes(block[:FILE_BYTES])
        with open(volume.dir / ("huge" if self.is_real else "real"), "wb") as file:
            for _ in range((segments * SEGMENT_BYTES - files * FILE_BYTES) // MIB + 1):
                file.write(block)
        volume.stop()
        if made_up:
            run(INFLATE, volume.path, made_up, *volume.nodes)
            self.note("first mount, which counts the rows, s", seconds(volume.mount))
        else:
            volume.mount()
        volume.wait_until_healthy()
        self.note("segments", volume.status()["segments"])
        space = os.statvfs(volume.dir)
        self.note("files", space.f_files - space.f_ffree)
        volume.stop()
        self.note("volume file, MB", volume.path.stat().st_size / 1e6)
        volume.peak_mib = 0

    def everyday(self) -> None:
        volume = self.volume
        drop_caches()
        run(PIGGYFS, "--version")
        serving = seconds(volume.mount)
        self.note("mount, until it serves, s", serving)
        self.note("mount, until it is healthy, s", serving + seconds(volume.wait_until_healthy))
        self.note("df, ms", median_ms(lambda: os.statvfs(volume.dir)))
        with open(volume.dir / "reserved", "wb") as file:
            self.note("fallocate, ms", median_ms(lambda: os.posix_fallocate(file.fileno(), 0, MIB)))
        self.note("status, ms", median_ms(volume.status))
        (volume.dir / "note").write_text("something to commit")
        self.note("unmount, s", seconds(volume.stop))

    def idle(self) -> None:
        volume = self.volume
        volume.mount()
        volume.wait_until_healthy()
        os.sync()
        time.sleep(QUIET_SECONDS)
        requests, used = volume.disk_requests(), volume.processor_seconds()
        time.sleep(IDLE_SECONDS)
        self.note("idle, % of a core", 100 * (volume.processor_seconds() - used) / IDLE_SECONDS)
        self.note("idle, requests to the nodes' disk", volume.disk_requests() - requests)
        run(PIGGYFS, "node", "offline", volume.path, volume.nodes[1])
        (volume.dir / "while away").write_bytes(os.urandom(MIB))
        volume.sync()
        with self.watched():
            run(PIGGYFS, "node", "online", volume.path, volume.nodes[1])
            self.note("a node's return, until healthy, s", seconds(volume.wait_until_healthy))
        volume.stop()

    def crash(self) -> None:
        volume = self.volume
        volume.mount()
        for number in range(200):
            (volume.dir / f"synced{number}").write_bytes(os.urandom(FILE_BYTES))
            volume.sync()
        volume.stop(kill=True)
        self.note("read-only mount after a crash, s", seconds(lambda: volume.mount("ro")))
        self.note("what that writes, MB", volume.of_daemon("io", "wchar") / 1e6)
        volume.stop()
        self.note("mount after a crash, until it serves, s", seconds(volume.mount))
        volume.stop()

    def full(self) -> None:
        volume, filler = self.volume, self.volume.disk / "filler"
        volume.mount()
        run("fallocate", "-l", shutil.disk_usage(volume.disk).free - 64 * MIB, filler)

        def refused() -> bool:
            try:
                with open(volume.dir / "last", "ab", buffering=0) as file:
                    file.write(bytes(64 * 1024))
            except OSError as error:
                return error.errno == errno.ENOSPC
            return False

        while not refused():
            continue
        with self.watched():
            self.note("a full volume's ENOSPC, ms", median_ms(refused))
        filler.unlink()
        volume.stop()

    def checkpoint(self) -> None:
        """Adding a journal node ends with one, and so does removing it. At full size the first
        takes minutes, and is the one to be cut short."""
        volume, extra = self.volume, self.volume.disk / "journal"
        adding: list[str | Path] = [PIGGYFS, "node", "add", "--journal", volume.path, extra]
        removal: list[str | Path] = [PIGGYFS, "node", "remove", volume.path, extra]
        volume.mount()
        if self.is_real:
            run(*adding)
        with subprocess.Popen(removal if self.is_real else adding, stderr=subprocess.DEVNULL):
            with self.watched():
                time.sleep(0.3 if self.is_real else 10)
            self.note("unmount during a checkpoint, s", seconds(volume.stop))
        if self.is_real and extra.joinpath("label").exists():
            run(*removal)

    def offline_tools(self) -> None:
        volume = self.volume
        drop_caches()
        self.note("fsck, s", seconds(lambda: run(PIGGYFS, "fsck", volume.path)))
        for file in volume.path.parent.glob(volume.path.name + "*"):
            file.unlink()
        drop_caches()
        self.note("recover, s",
                  seconds(lambda: run(PIGGYFS, "recover", volume.path, *volume.nodes)))

    def one_shard(self) -> None:
        volume = self.volume
        shard = next(next(volume.nodes[2].glob("shards/*/*")).parent.iterdir())
        shard.unlink()
        drop_caches()
        began = time.monotonic()
        volume.mount()
        wait_for("the shard", shard.exists, PATIENCE_SECONDS)
        self.note("one shard deleted: from mount until rebuilt, s", time.monotonic() - began)
        volume.stop()

    def too_many_away(self) -> None:
        volume = self.volume
        for node in volume.nodes[:3]:
            node.rename(node.with_suffix(".away"))
        volume.mount("ro")
        with self.watched():
            self.note("status with three nodes away, s",
                      seconds(lambda: run(PIGGYFS, "status", volume.path, check=False)))
        volume.stop()
        for node in volume.nodes[:3]:
            node.with_suffix(".away").rename(node)

    def lost_node(self) -> None:
        volume = self.volume
        volume.nodes[0].rename(volume.disk / "kept")
        began = time.monotonic()
        volume.mount()
        with self.watched():
            volume.wait_until(lambda status: status["repair"]["rebuilt_bytes"])
            self.note("a node deleted: from mount until repair starts, s", time.monotonic() - began)
            self.note("status during that repair, ms", median_ms(volume.status))
        self.note("unmount during that repair, s", seconds(volume.stop))
        shutil.rmtree(volume.nodes[0])
        (volume.disk / "kept").rename(volume.nodes[0])

    def remove(self) -> None:
        volume = self.volume
        volume.mount("norepair")
        before = volume.status()["segments"]
        with self.watched():
            (volume.dir / "huge").unlink()
            time.sleep(1)
        self.note("unmount during rm of the largest file, s", seconds(volume.stop))
        self.note("the next mount, until it serves, s", seconds(lambda: volume.mount("norepair")))
        if self.is_real:
            with self.watched():
                self.note("until that file's shards are gone, s", seconds(
                    lambda: volume.wait_until(lambda status: status["segments"] < before / 3)))
        volume.stop()

    def run_all(self) -> None:
        need_shards = [self.offline_tools, self.one_shard, self.lost_node] if self.is_real else []
        for step in (self.build, self.everyday, self.idle, self.crash, self.full, *need_shards,
                     self.too_many_away, self.checkpoint, self.remove):
            step()
        for name, longest in self.longest.items():
            self.note(f"longest {name} during all that, ms", 1000 * longest)
        self.note("the daemon's peak memory, MiB", self.volume.peak_mib)


def measure(where: Path, size: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="piggyfs-scale.", dir=where) as home, \
            node_disk(Path(home)) as disk:
        volume = Volume(Path(home), disk, "256K" if SIZES[size][2] else "4K")
        trial = Trial(volume, size)
        try:
            trial.run_all()
        finally:
            volume.stop(kill=True)
        return trial.figures


def cell(figure: float | None) -> str:
    if figure is None:
        return ""
    return f"{figure:,.0f}" if figure >= 10 or figure == int(figure) else f"{figure:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="the scratch disk")
    parser.add_argument("--only", nargs="+", choices=SIZES, default=list(SIZES))
    args = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("the benchmark needs root, to make a loop device and to drop caches")

    figures = {size: measure(args.dir, size) for size in args.only}
    print(f"| | {' | '.join(figures)} |")
    print("|---|" + "--:|" * len(figures))
    for row in {row: None for of_size in figures.values() for row in of_size}:
        print(f"| {row} | {' | '.join(cell(of_size.get(row)) for of_size in figures.values())} |")


if __name__ == "__main__":
    main()
