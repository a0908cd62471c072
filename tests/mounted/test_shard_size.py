"""The code and shard size suit the disks, and can be changed."""

from pathlib import Path

import harness
from harness import MIB, run


class Defaults(harness.Case):
    def nodes(self, count, spinning):
        """Directories on a loop device that the kernel calls a spinning disk, or an SSD."""
        disk = self.loop_disk(256 * MIB)
        device = Path(run("findmnt", "-no", "SOURCE", disk.dir).stdout.strip())
        setting = Path("/sys/block", device.name, "queue/rotational")
        self.addCleanup(setting.write_text, setting.read_text())
        setting.write_text(str(int(spinning)))
        return [disk.dir / f"node{i}" for i in range(count)]

    def chosen(self, volume):
        status = volume.status()
        return status["code"]["name"], status["shard_bytes"] // MIB

    def test_spinning_disks_get_long_shards_and_a_code_with_few_runs(self):
        nodes = self.nodes(40, spinning=True)
        for count, options, want in (
                (6, (), ("pb-gray", 16)), (9, (), ("pb-radix", 16)), (3, (), ("rs", 16)),
                (6, ("--code", "rs"), ("rs", 16)), (6, ("--shard-size", "1M"), ("pb-gray", 1))):
            volume = self.volume([nodes.pop() for _ in range(count)], *options)
            self.assertEqual(self.chosen(volume), want)

    def test_one_spinning_disk_among_ssds_changes_nothing(self):
        nodes = self.nodes(1, spinning=True) + self.nodes(5, spinning=False)
        self.assertEqual(self.chosen(self.volume(nodes)), ("pb-all", 4))

    def test_a_default_code_follows_the_shape_and_a_chosen_one_stays(self):
        nodes = self.nodes(18, spinning=True)
        volume = self.volume(nodes[:9], "--parity", 2)
        self.assertNotIn("warning", volume.run("recode", "--parity", 3, "--data", 6).stderr)
        self.assertEqual(self.chosen(volume), ("pb-radix", 16))
        volume = self.volume(nodes[9:], "--parity", 2, "--code", "pb1")
        volume.run("recode", "--parity", 3)
        self.assertEqual(self.chosen(volume), ("pb1", 16))


class Recode(harness.Case):
    def shard_lengths(self, volume):
        """Of the first node's shards, in KiB, without their heads. The longest come first."""
        files = (volume.nodes[0] / "shards").glob("*/*")
        return sorted((file.stat().st_size // 1024 - 4 for file in files), reverse=True)

    def test_shards_grow_and_shrink(self):
        volume = self.volume(6, "--shard-size", "64K")
        sums = harness.fill(volume.mount(), 9, 700_000)
        volume.unmount()  # Compaction may take what is left of a long segment, and leave it short.
        for size, kib in ("256K", 256), ("384K", 384), ("32K", 32):
            volume.run("recode", "--shard-size", size)
            lengths = self.shard_lengths(volume)
            self.assertEqual(volume.status()["shard_bytes"], kib * 1024)
            self.assertEqual(lengths[0], kib)
            self.assertEqual(lengths.count(kib), 9 * 700_000 // (4 * kib * 1024))

        volume.run("fsck", "--deep")
        volume.delete_node(0, 1)
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        volume.unmount()

    def test_a_new_code_and_size_move_the_data_once_and_a_second_run_nothing(self):
        volume = self.volume(6, "--shard-size", "64K")
        sums = harness.fill(volume.mount(), 8, MIB)
        volume.remount()

        def written_by(*options):
            before = sum(node["written_bytes"] for node in volume.status()["nodes"])
            volume.run("recode", *options)
            return sum(node["written_bytes"] for node in volume.status()["nodes"]) - before

        self.assertIn(written_by("--shard-size", "384K", "--code", "pb-gray") // MIB, (12, 13))
        self.assertLess(written_by("--shard-size", "384K"), MIB // 2)
        self.assertEqual(harness.checksums(volume.remount()), sums)
        volume.unmount()

    def test_a_size_out_of_range_changes_nothing(self):
        volume = self.volume(3)
        before = volume.status()["shard_bytes"]
        self.assertIn("4K to 64M", volume.run("recode", "--shard-size", "1G", code=1).stderr)
        self.assertEqual(volume.status()["shard_bytes"], before)

    def test_data_that_cannot_be_read_is_a_failure(self):
        volume = self.volume(3, "--shard-size", "256K")
        harness.fill(volume.mount(), 4, MIB)
        volume.unmount()
        first = min((volume.nodes[0] / "shards").glob("*/*"), key=lambda file: file.name)
        for node in volume.nodes:
            for file in node.glob(f"shards/*/{first.stem}.*"):
                file.unlink()
        failed = volume.run("recode", "--shard-size", "64K", code=1)
        self.assertIn("1 segments could not be read", failed.stderr)


if __name__ == "__main__":
    harness.main()
