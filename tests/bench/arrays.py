"""The filesystems that disks.py races: on all of their disks but the last, which is a spare."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from subjects import PIGGYFS, run

LOST = 1  # Which disk fails.


class Array(ABC):
    def __init__(self, home: Path, devices: list[str], parity: int) -> None:
        self.home, self.dir = home, home / "mnt"
        *self.devices, self.spare = devices
        self.data, self.parity = len(self.devices) - parity, parity
        self.dir.mkdir()

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def mount(self) -> None: ...

    @abstractmethod
    def unmount(self) -> None: ...

    @abstractmethod
    def lose_disk(self) -> None:
        """Leave it mounted without that disk, and with the spare ready."""

    @abstractmethod
    def rebuild(self) -> None: ...

    @abstractmethod
    def scrub(self) -> None: ...

    def release(self) -> None:
        """Let go of the disks, whatever state a failure has left it in."""
        for point in [self.dir, *self.home.glob("bay*")]:
            run("umount", "--lazy", point, check=False)


class Btrfs(Array):
    options = "noatime,nodiscard"

    def create(self) -> None:
        run("mkfs.btrfs", "-qfK", "-d", "raid6", "-m", "raid1c3", *self.devices)

    def mount(self) -> None:
        run("mount", "-o", self.options, self.devices[0], self.dir)

    def unmount(self) -> None:
        run("umount", self.dir)

    def lose_disk(self) -> None:
        self.unmount()
        run("wipefs", "-qa", self.devices[LOST])
        run("btrfs", "device", "scan", "--forget", self.devices[LOST])
        self.options += ",degraded"
        self.mount()

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-BfK", LOST + 1, self.spare, self.dir)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.dir)


class Piggyfs(Array):
    """On ext4. Mounted with norepair, so that a rebuild starts on a command, as btrfs's does."""

    shape: Sequence[str] = ()

    def fill_bay(self, bay: int, device: str) -> Path:
        point = self.home / f"bay{bay}"
        point.mkdir(exist_ok=True)
        run("mkfs.ext4", "-qF", "-E", "nodiscard,lazy_journal_init=1", "-i", 65536, device)
        run("mount", "-o", "noatime,noinit_itable", device, point)
        return point / "node"

    def create(self) -> None:
        nodes = [self.fill_bay(bay, device) for bay, device in enumerate(self.devices)]
        run(PIGGYFS, "create", self.home / "volume.db", *nodes, "--data", self.data,
            "--parity", self.parity, *self.shape)

    def mount(self) -> None:
        run(PIGGYFS, "mount", self.home / "volume.db", self.dir, "-o", "norepair")

    def unmount(self) -> None:
        run(PIGGYFS, "unmount", self.dir)

    def lose_disk(self) -> None:
        self.unmount()
        run("umount", self.home / f"bay{LOST}")
        self.fill_bay(LOST, self.spare)
        self.mount()

    def rebuild(self) -> None:
        run(PIGGYFS, "repair", self.dir)

    def scrub(self) -> None:
        run(PIGGYFS, "scrub", self.dir)

    def peak_memory_mib(self) -> float:
        pid = json.loads(run(PIGGYFS, "status", self.dir, "--json", check=False))["pid"]
        status = Path(f"/proc/{pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class PiggyfsRs(Piggyfs):
    shape = ("--code", "rs")


class PiggyfsLess(Piggyfs):
    shape = ("--code", "less")


class PiggyfsRadix(Piggyfs):
    shape = ("--code", "pb-radix")
