"""Block devices that take as long as 7,200 rpm disks. spindle.c has the model."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from subjects import run

SPINDLE = Path(os.environ.get("SPINDLE", "tests/bench/spindle")).resolve()
DISK_BYTES = 16 << 30

# Every time is stretched by this, so that two cores can keep up with all the disks.
SLOW = 3


class Spindle(NamedTuple):
    device: str
    stats: Path

    def counter(self, name: str) -> float:
        """One of reads, read_bytes, writes, write_bytes, seeks, flushes and busy_seconds."""
        return float(json.loads(self.stats.read_text())[name])


@contextmanager
def spindles(home: Path, count: int) -> Iterator[list[Spindle]]:
    """Their contents are in memory, so that the machine's own disk plays no part."""
    with ExitStack() as undo:
        images = home / "images"
        images.mkdir(parents=True)
        run("mount", "-t", "tmpfs", "-o", "size=60%", "images", images)
        undo.callback(run, "umount", "--lazy", images)
        disks = []
        for number in range(count):
            image, point = images / str(number), home / str(number)
            point.mkdir()
            run("truncate", "--size", DISK_BYTES, image)
            run("nice", "-n", "-10", SPINDLE, image, point, SLOW)
            undo.callback(run, "umount", "--lazy", point)
            device = run("losetup", "--find", "--show", "--direct-io=on", point / "disk").strip()
            undo.callback(run, "losetup", "--detach", device)

            # A loop device keeps this setting for its next user.
            rotational = Path("/sys/block", Path(device).name, "queue/rotational")
            undo.callback(rotational.write_text, rotational.read_text())
            rotational.write_text("1")
            disks.append(Spindle(device, point / "stats"))
        yield disks
