"""Compression, as a user sees it."""

import hashlib
import os
import random
from pathlib import Path

import harness
from harness import KIB, MIB

SOURCE = Path(__file__).resolve().parents[2] / "fs"


def write_text(path, size):
    """Write and sync `size` bytes of our own source, and return their checksum."""
    text = b"".join(file.read_bytes() for file in sorted(SOURCE.rglob("*.[ch]")))
    data = (text * (size // len(text) + 1))[:size]
    path.write_bytes(data)
    harness.fsync(path)
    return hashlib.sha1(data).hexdigest()


def shard_bytes(volume):
    return harness.tree_bytes(*(node / "shards" for node in volume.nodes))


class Compression(harness.Case):
    def test_it_lasts_through_a_crash_lost_nodes_and_recover(self):
        volume = self.volume(6, "--shard-size", "1M")
        volume.run("set", "compression=zstd:20", code=2)
        volume.run("set", "compression=zstd")
        self.assertEqual(volume.status()["settings"]["compression"], "zstd:1")
        top = volume.mount()
        sums = harness.fill(top, files=1, size=MIB + 5)
        sums["text"] = write_text(top / "text", 11 * MIB + 7)
        volume.kill()
        volume.delete_file()
        volume.delete_node(0, 3)

        volume.run("recover", *(node for node in volume.nodes if node.exists()))
        top = volume.mount("ro")
        self.assertEqual(harness.checksums(top), sums)
        whole, rng = (top / "text").read_bytes(), random.Random(1)
        with open(volume.remount("ro") / "text", "rb") as file:
            for _ in range(50):
                start, size = rng.randrange(len(whole)), rng.randrange(200 * KIB)
                self.assertTrue(os.pread(file.fileno(), size, start) == whole[start:start + size])
        volume.unmount()

    def test_recompress_brings_old_data_to_the_setting(self):
        volume = self.volume(6, "--shard-size", "1M")
        top = volume.mount()
        sums = {"text": write_text(top / "text", 12 * MIB)}
        volume.run("set", "compression=zstd:3")
        volume.run("recode", "--recompress")
        volume.unmount()
        volume.delete_node(2)
        volume.run("repair")
        self.assertLess(shard_bytes(volume), 0.35 * 18 * MIB)
        space = volume.status()["space"]
        self.assertEqual(space["data_bytes"], 12 * MIB)
        self.assertTrue(MIB < space["stored_bytes"] < 0.35 * 12 * MIB, space)

        volume.run("fsck", "--deep")
        volume.run("set", "compression=off")
        volume.run("recode", "--recompress", "--data", "3")
        self.assertGreater(shard_bytes(volume), 20 * MIB)
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        volume.unmount()

    def test_data_that_would_not_fit_is_not_decompressed(self):
        disk = self.tmpfs(24 * MIB)
        volume = self.volume([disk / f"node{i}" for i in range(3)])
        volume.run("set", "compression=zstd")
        top = volume.mount()
        before = os.statvfs(top)
        sums = {f"text{i}": write_text(top / f"text{i}", 2 * MIB) for i in range(8)}
        self.assertLess(before.f_bavail * before.f_frsize, 16 * MIB)

        volume.run("set", "compression=off")
        self.assertIn("without compression", volume.run("recode", "--recompress", code=1).stderr)
        self.assertEqual(harness.checksums(volume.remount()), sums)
        volume.unmount()


if __name__ == "__main__":
    harness.main()
