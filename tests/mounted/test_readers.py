"""Programs that read do not wait for the disks that a commit writes to."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import faults
import harness


class Readers(faults.Case):
    def cold(self, volume, *options):
        """Fill it and mount it again, so that no name and no byte is cached."""
        (volume.mount() / "old").mkdir()
        self.sums = harness.fill(volume.dir / "old", 4, 300_000)
        volume.remount(*options)
        volume.wait_for("healthy")

    def with_file_on(self, disk):
        volume = self.volume(6, "--shard-size", "64K")
        shutil.copy(volume.path, disk.store)
        volume.delete_file()
        volume.path = disk.dir / volume.path.name
        return volume

    def assert_readable(self, volume):
        old = volume.dir / "old"
        self.assertEqual(harness.checksums(old), self.sums)
        self.assertEqual({path.stat().st_size for path in old.iterdir()}, {300_000})
        self.assertFalse((old / "absent").exists())

    def assert_ends(self, work):
        """The thread is left behind if it hangs, so that the disk can then be let go."""
        pool = ThreadPoolExecutor(1)
        done = pool.submit(work)
        pool.shutdown(wait=False)
        harness.wait_until(done.done, "the calls to end")
        done.result()

    def test_a_hung_volume_file_stops_neither_reads_nor_syncs(self):
        disk = faults.MoodyDisk(self)
        volume = self.with_file_on(disk)
        self.cold(volume, "relatime")
        with disk.mood("hung-writes"):
            (volume.dir / "new").write_text("first")
            harness.wait_until(disk.write_waits, "a save")
            self.assert_ends(lambda: self.assert_readable(volume))
            self.assert_ends(lambda: os.statvfs(volume.dir))
            self.assert_ends(lambda: (volume.dir / "new").write_text("second"))
            self.assert_ends(lambda: harness.fsync(volume.dir))
        volume.kill()
        self.assertEqual((volume.mount() / "new").read_text(), "second")

    def test_a_hung_commit_stops_no_read(self):
        disks = [faults.MoodyDisk(self) for _ in range(2)]
        volume = self.volume([disk.dir / "node" for disk in disks], "--shard-size", "64K")
        self.cold(volume, "relatime", "deadline=3600")
        with ThreadPoolExecutor(1) as pool, disks[0].mood("hung-writes"):
            (volume.dir / "new").write_text("first")
            synced = pool.submit(harness.fsync, volume.dir / "new")
            harness.wait_until(disks[0].write_waits, "a commit")
            self.assert_ends(lambda: self.assert_readable(volume))
            self.assertFalse(synced.done())
        synced.result()

    def test_a_failing_volume_file_is_reported_and_catches_up(self):
        disk = faults.MoodyDisk(self)
        volume = self.with_file_on(disk)
        self.cold(volume)
        with disk.mood("bad-writes"):
            (volume.dir / "new").write_text("first")
            harness.wait_until(lambda: "only deleting works" in volume.log(), "the warning")
            self.assertIn("Input/output error", volume.log())
            with self.assertRaises(OSError) as refused:
                (volume.dir / "newer").write_text("second")
            self.assertEqual(refused.exception.errno, errno.ENOSPC)
            self.assert_readable(volume)
        (volume.dir / "newer").write_text("second")
        volume.unmount()
        self.assertEqual(self.fsck(volume), faults.CLEAN)
        self.assertEqual((volume.mount() / "new").read_text(), "first")


if __name__ == "__main__":
    harness.main()
