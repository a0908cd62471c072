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
                (6, (), ("pb-gray", 16)), (9, (), ("less", 16)), (3, (), ("rs", 16)),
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
        self.assertEqual(self.chosen(volume), ("less", 16))
        volume = self.volume(nodes[9:], "--parity", 2, "--code", "pb1")
        volume.run("recode", "--parity", 3)
        self.assertEqual(self.chosen(volume), ("pb1", 16))


if __name__ == "__main__":
    harness.main()
