"""Slow, shuffled and interleaved writes leave neither short shards nor files that are costly to
read."""

import os
import random

import harness
from harness import MIB

KIB = 1024


class Order(harness.Case):
    def write_slowly(self, path, commits):
        """Each commit has too much for the journal, and so seals a short segment."""
        data = random.Random(1).randbytes(commits * 1100 * KIB)
        with open(path, "wb", buffering=0) as file:
            for at in range(0, len(data), 1100 * KIB):
                file.write(data[at:at + 1100 * KIB])
                os.fsync(file.fileno())
        return data

    def test_rebalance_joins_the_short_segments_of_a_slow_writer(self):
        volume = self.volume(6, "--shard-size", "4M")
        data = self.write_slowly(volume.mount() / "download", 20)
        volume.unmount()
        self.assertGreater(volume.status()["segments"], 10)
        volume.run("rebalance")
        self.assertLessEqual(volume.status()["segments"], 3)
        self.assertTrue((volume.mount() / "download").read_bytes() == data)

    def test_an_idle_mount_joins_them_by_itself(self):
        volume = self.volume(6, "--shard-size", "4M")
        data = self.write_slowly(volume.mount("norepair") / "download", 10)
        # It is one, unless a stall let joining begin early, or the timer split the last write.
        volume.wait_for(lambda status: status["segments"] <= 3)
        volume.remount()
        self.assertTrue((volume.dir / "download").read_bytes() == data)

    def assert_reads_at_most(self, volume, name, data, times):
        def read_bytes():
            return sum(node["read_bytes"] for node in volume.status()["nodes"])

        volume.remount()
        before = read_bytes()
        self.assertTrue((volume.dir / name).read_bytes() == data)
        self.assertLessEqual(read_bytes() - before, times * len(data))

    def test_a_scattered_file_is_read_for_little_more_than_its_size(self):
        volume = self.volume(6, "--shard-size", "1M")
        root, rng = volume.mount(), random.Random(1)
        download, log = rng.randbytes(32 * MIB), rng.randbytes(256 * KIB)
        places = list(range(0, len(download), 256 * KIB))
        rng.shuffle(places)
        with open(root / "download", "wb") as file:
            for at in places:
                os.pwrite(file.fileno(), download[at:at + 256 * KIB], at)
        logs = [open(root / f"log{i}", "wb", buffering=0) for i in range(16)]
        for at in range(0, len(log), 1000):
            for file in logs:
                file.write(log[at:at + 1000])
        for file in logs:
            file.close()

        self.assert_reads_at_most(volume, "download", download, 2)
        self.assert_reads_at_most(volume, "log0", log, 4)


if __name__ == "__main__":
    harness.main()
