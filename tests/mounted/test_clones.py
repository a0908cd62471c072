"""cp and copy_file_range share bytes, within the tree and out of a snapshot."""

import os
import random

import faults
import harness
import snapshots
from harness import KIB, MIB
from snapshots import frozen, picture, settled_space
from syscalls import opened

SIZE = 2 * MIB


def clone(source, target, length, source_offset=0, target_offset=0):
    with opened(source, os.O_RDONLY) as source_fd, opened(target) as target_fd:
        return os.copy_file_range(source_fd, target_fd, length, source_offset, target_offset)


def shard_bytes(volume):
    stats = harness.file_stats(*(node / "shards" for node in volume.nodes))
    return sum(stat.st_size for stat in stats.values())


class Clones(snapshots.Case):
    def setUp(self):
        super().setUp()
        self.vol = self.volume(3, "--shard-size", "64K")
        self.top = self.vol.mount()
        self.sum = harness.write_random(self.top / "file", SIZE, sync=True)

    def assert_data_bytes(self, wanted):
        self.vol.wait_for(lambda status: status["space"]["data_bytes"] == wanted)

    def test_copies_take_no_room_until_they_differ_and_give_it_all_back(self):
        copies = [self.top / f"copy{i}" for i in range(8)]
        for path in copies:
            harness.run("cp", self.top / "file", path)
        self.assertEqual(settled_space(self.vol)["data_bytes"], SIZE)
        self.assertEqual(copies[0].stat().st_blocks * 512, SIZE)
        faults.overwrite(copies[0], 1000, b"x" * 5000)
        self.assert_data_bytes(SIZE + 5000)
        self.assertEqual(harness.checksum(self.top / "file"), self.sum)

        for path in self.top / "file", *copies[2:]:
            path.unlink()
        self.assertEqual(harness.checksum(copies[1]), self.sum)
        self.assert_keeps(self.vol, {None: picture(self.top)})
        self.assertLess(shard_bytes(self.vol), 2 * SIZE)

        self.vol.mount()
        copies[1].unlink()
        os.truncate(copies[0], 10_000)
        left = picture(self.top)
        self.assert_data_bytes(10_000)
        harness.wait_until(lambda: shard_bytes(self.vol) < SIZE // 4, "the shards to go")
        self.assert_keeps(self.vol, {None: left})

    def test_a_range_need_not_be_aligned(self):
        data = (self.top / "file").read_bytes()
        wanted = bytearray(random.Random(1).randbytes(100_000))
        (self.top / "other").write_bytes(wanted)
        self.assertEqual(clone(self.top / "file", self.top / "other", 4 * KIB, 13, 77), 4 * KIB)
        self.assertEqual(clone(self.top / "file", self.top / "other", MIB, 999, 200_001), MIB)
        wanted[77:77 + 4 * KIB] = data[13:13 + 4 * KIB]
        wanted += bytes(100_001) + data[999:999 + MIB]
        self.assertTrue((self.top / "other").read_bytes() == wanted)
        self.assert_data_bytes(SIZE + 100_000 - 4 * KIB)
        self.assert_keeps(self.vol, {None: picture(self.top)})

    def test_a_file_copied_out_of_a_snapshot_outlives_it(self):
        self.vol.run("snapshot create", "a")
        harness.write_random(self.top / "file", SIZE, seed=1)
        harness.run("cp", frozen(self.vol, "a") / "file", self.top / "file")
        self.assert_data_bytes(SIZE)
        self.vol.run("snapshot delete", "a")
        self.assertEqual(settled_space(self.vol)["snapshot_bytes"], 0)
        self.vol.remount()
        self.assertEqual(harness.checksum(self.top / "file"), self.sum)
        self.assert_keeps(self.vol, {None: picture(self.top)})


if __name__ == "__main__":
    harness.main()
