"""Ways to damage a volume, and to tell that it is whole, for the reliability tests."""

import contextlib
import errno
import fcntl
import os
import random
import struct
from pathlib import Path

import harness
from harness import KIB

BLOCK = 4 * KIB
CLEAN = {"errors_found": 0, "errors_fixed": 0, "lost_files": []}


def files_in(*roots, pattern="*"):
    """The files that hold something, which a node's reserve does not."""
    return sorted(path for path in harness.file_stats(*roots)
                  if path.match(pattern) and not path.name.startswith("."))


def shards_in(*nodes):
    return files_in(*(node / "shards" for node in nodes))


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def flip(path, *offsets):
    data = path.read_bytes()
    for offset in offsets:
        overwrite(path, offset, bytes([data[offset] ^ 0x20]))


def scramble(paths):
    for path in paths:
        overwrite(path, 0, random.Random(path.name).randbytes(path.stat().st_size))


def flip_each_block(paths):
    for path in paths:
        flip(path, *range(33, path.stat().st_size, BLOCK))


def cut_short(paths):
    for i, path in enumerate(paths):
        size = path.stat().st_size
        os.truncate(path, (20, size // 2 + 1, 0, size - 1)[i % 4 if size > BLOCK else 0])


def swap(paths):
    """Give each file the bytes of the next."""
    contents = [path.read_bytes() for path in paths]
    for path, data in zip(paths, contents[1:] + contents[:1]):
        path.write_bytes(data)


def _crc32c(data, start=0):
    crc = start ^ 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82f63b78 if crc & 1 else 0)
    return crc ^ 0xffffffff


def set_format_version(path, version):
    """Of a label or a root, which stays sound."""
    frame = bytearray(path.read_bytes())
    struct.pack_into("<I", frame, 12, version)
    end = 32 + struct.unpack_from("<Q", frame, 24)[0]
    struct.pack_into("<I", frame, 8, _crc32c(frame[12:end]))
    path.write_bytes(frame)


def sum_pages(path):
    """Give each page of a volume file the checksum of what it now holds."""
    data = path.read_bytes()
    for index, end in enumerate(range(BLOCK - 4, len(data), BLOCK)):
        crc = _crc32c(data[index * BLOCK:end], index) ^ 0xffffffff
        overwrite(path, end, struct.pack(">I", crc or 1))


def snapshot(volume):
    """Every name, byte and time of the nodes, the volume file and all that lies beside it."""
    paths = [path for node in volume.nodes if node.exists() for path in (node, *node.rglob("*"))]
    paths += volume.path.parent.glob(volume.path.name + "*")
    return {path: (path.stat().st_mtime_ns, path.is_file() and harness.checksum(path))
            for path in paths}


def unreadable(root, sums):
    """The names that give EIO. Every other file must be right."""
    lost = set()
    for name, wanted in sums.items():
        try:
            assert harness.checksum(root / name) == wanted, f"{name} has wrong bytes"
        except OSError as error:
            assert error.errno == errno.EIO, error
            lost.add(name)
    return lost


def states(status):
    return [node["state"] for node in status["nodes"]]


def shut_down(disk):
    """Do to a LoopDisk what the kernel does when a disk drops off the bus."""
    fd = os.open(disk.dir, os.O_RDONLY)
    try:
        fcntl.ioctl(fd, 0x8004587d, struct.pack("I", 1))  # FS_IOC_SHUTDOWN, flushing the log.
    finally:
        os.close(fd)


def device_name(disk):
    return Path(harness.run("findmnt", "-no", "SOURCE", disk.dir).stdout.strip()).name


def turn_read_only(disk):
    """Do to a LoopDisk what the kernel does when it meets an error in the filesystem."""
    harness.run("mount", "-o", "remount,errors=remount-ro", disk.dir)
    Path("/sys/fs/ext4", device_name(disk), "trigger_fs_error").write_text("test\n")


class MoodyDisk:
    """A disk at `dir` that misbehaves on demand: see moody_disk.c. Its files lie in `store`."""

    def __init__(self, case):
        harness.need_fuse()
        self._home = case.directory("moody")
        self.store, self.dir = self._home / "store", self._home / "disk"
        self.store.mkdir()
        self.dir.mkdir()
        case.spawn(harness.BUILD / "tests/mounted/moody_disk", self.dir, cwd=self.store)
        harness.wait_until(lambda: harness.is_mounted(self.dir), "the disk")

    def begin(self, mood):
        (self._home / mood).touch()

    def end(self, mood):
        (self._home / mood).unlink()

    def write_waits(self):
        return (self._home / "write-waits").exists()

    @contextlib.contextmanager
    def mood(self, mood):
        self.begin(mood)
        try:
            yield
        finally:
            self.end(mood)


class Case(harness.Case):
    def filled(self, nodes=6, files=8, size=300_000):
        """A mounted 4+2 volume of several segments, and its files' checksums."""
        volume = self.volume(nodes, "--shard-size", "64K")
        return volume, harness.fill(volume.mount(), files, size)

    def fsck(self, volume, *options, code=0):
        return volume.json("fsck", *options, code=code)

    def look(self, volume, *options, code=4):
        """fsck -n, which must change nothing."""
        before = snapshot(volume)
        found = self.fsck(volume, "-n", *options, code=code)
        self.assertEqual(snapshot(volume), before)
        return found

    def assert_mended(self, found):
        self.assertGreater(found["errors_found"], 0)
        self.assertEqual((found["errors_fixed"], found["lost_files"]), (found["errors_found"], []))

    def assert_holds(self, volume, sums, *options):
        self.assertEqual(harness.checksums(volume.mount(*options)), sums)
        volume.unmount()

    def assert_whole(self, volume, sums, without=(4, 5)):
        """It is clean, and all of it comes back without the volume file and two more nodes."""
        self.assertEqual(self.fsck(volume, "--deep"), CLEAN)
        self.assertEqual(volume.status()["tolerance"], 2)
        volume.delete_file()
        volume.delete_node(*without)
        volume.run("recover", *(node for node in volume.nodes if node.exists()))
        self.assert_holds(volume, sums, "ro")

    def assert_survives(self, volume, sums, *lost):
        """With the volume unmounted, it loses nothing to the loss of these nodes."""
        with volume.nodes_away(*lost):
            self.assert_holds(volume, sums, "ro")

    def hook(self):
        """A mount option, and a function that gives the events so far."""
        program = self.directory("hook") / "hook"
        program.write_text('#!/bin/sh\necho "$1" >>"$0.events"\n')
        program.chmod(0o755)
        events = program.with_suffix(".events")
        return f"on_event={program}", lambda: events.read_text().split() if events.exists() else []
