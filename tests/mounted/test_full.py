"""Nodes that fill up while they show free bytes: writes get ENOSPC, and deleting makes room."""

import contextlib
import errno
import os
import random

import harness
from harness import KIB, MIB
from test_space import available, hog, total

QUOTA_BYTES = 8 * MIB


def write(path, data, mode="wb"):
    """Returns the part of `data` that write accepted before any ENOSPC."""
    done = 0
    try:
        with open(path, mode, buffering=0) as file:
            while done < len(data):
                done += file.write(data[done:done + 128 * KIB])
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    return data[:done]


class Case(harness.Case):
    def setUp(self):
        super().setUp()
        self.files = {}  # All that was accepted and not deleted.

    def fill_up(self, prefix, file_bytes, sync_each=False):
        """Write until ENOSPC, and return how much was accepted. All of that must be storable."""
        rng, before = random.Random(prefix), total(self.files)
        for number in range(100_000):
            path = self.vol.dir / f"{prefix}{number}"
            accepted = write(path, rng.randbytes(file_bytes))
            if path.exists():
                self.files[path.name] = accepted
            if len(accepted) < file_bytes:
                break
            if sync_each:
                harness.fsync(path)
        harness.fsync(self.vol.dir)
        return total(self.files) - before

    def store(self, name, size):
        self.files[name] = random.Random(name).randbytes(size)
        self.assertEqual(len(write(self.vol.dir / name, self.files[name])), size)
        harness.fsync(self.vol.dir)

    def delete(self, names):
        for name in names:
            (self.vol.dir / name).unlink()
        harness.fsync(self.vol.dir)
        return sum(len(self.files.pop(name)) for name in names)

    def crash(self):
        self.vol.kill()
        self.vol.mount()

    def assert_holds_all(self):
        """After a crash, so that nothing counts that is only in memory."""
        self.crash()
        self.assertEqual(sorted(os.listdir(self.vol.dir)), sorted(self.files))
        for name, data in self.files.items():
            self.assertTrue((self.vol.dir / name).read_bytes() == data, name)
        self.vol.run("repair", code=None)  # It ends once what the crash left over is deleted.
        self.vol.unmount()
        self.vol.run("fsck", "-n")


class OutOfInodes(Case):
    def start(self):
        harness.need_tools("mkfs.ext4")
        disks = [self.loop_disk(64 * MIB) for _ in range(3)]
        for disk in disks:
            disk.unmount()
            harness.run("mkfs.ext4", "-qF", "-b", "4096", "-m", "0", "-N", "64", disk.image)
            disk.mount()
        self.disks = [disk.dir for disk in disks]
        self.vol = self.volume([disk / "node" for disk in self.disks],
                               "--data", "2", "--parity", "1", "--shard-size", "256K")
        return self.vol.mount()

    def test_df_counts_inodes_and_deleting_frees_them(self):
        promised = available(self.start())
        # Each of these files is sealed as a segment of its own, and a short one.
        fitted = self.fill_up("first", 600 * KIB, sync_each=True)
        self.assertGreater(available(self.disks[0]), 32 * MIB)
        self.assertAlmostEqual(fitted / promised, 1, delta=0.3)

        freed = self.delete(list(self.files)[:8])
        self.assertGreater(self.fill_up("second", 600 * KIB), freed / 2)
        self.crash()
        self.delete(list(self.files))
        self.assertGreater(self.fill_up("third", 600 * KIB), 0.8 * fitted)
        self.assert_holds_all()

    def test_another_program_takes_the_last_inodes(self):
        self.start()
        for number in range(8):
            self.store(f"old{number}", MIB)
        for disk in self.disks:
            for number in range(os.statvfs(disk).f_favail):
                (disk / f"hog{number}").touch()
        self.fill_up("during", MIB)
        self.crash()
        self.delete([f"old{number}" for number in range(8)])
        self.store("after", MIB)
        self.assert_holds_all()

    def test_mounting_often_wastes_no_inodes(self):
        self.start()
        for _ in range(6):
            self.store("file", 600 * KIB)
            self.delete(["file"])
            self.vol.remount()
        self.assertLessEqual(len(os.listdir(self.vol.nodes[0] / "shards")), 2)


class Quota(Case):
    """Each node is a small tmpfs, seen through a filesystem that claims a free terabyte."""

    def boastful_disk(self, size, inodes=0):
        harness.need_fuse()
        disk = self.tmpfs(size)
        if inodes:
            harness.run("mount", "-o", f"remount,nr_inodes={inodes}", disk)
        (disk / "boastful").touch()
        (disk / "below").mkdir()
        view = self.directory("view")
        self.spawn(harness.BUILD / "tests/mounted/moody_disk", view, cwd=disk / "below")
        harness.wait_until(lambda: harness.is_mounted(view), "the disk")
        self.disks.append(disk)
        return view / "node"

    def start(self, sizes=(QUOTA_BYTES,) * 4, shard="64K", inodes=0, options=()):
        self.disks = []
        self.vol = self.volume([self.boastful_disk(size, inodes) for size in sizes],
                               "--parity", "2", "--shard-size", shard)
        return self.vol.mount(*options)

    @contextlib.contextmanager
    def no_commit(self, path):
        """Keep the commit of a change to `path` waiting for the disks, so that no other begins."""
        for disk in self.disks:
            (disk / "hung-writes").touch()
        path.chmod(0o600)
        sync = self.spawn("sync", path)
        harness.wait_until(lambda: any((disk / "write-waits").exists() for disk in self.disks),
                           "the commit")
        yield
        for disk in self.disks:
            (disk / "hung-writes").unlink()
        self.assertEqual(sync.wait(), 0)

    def take_all_room_and_the_ballast(self, leave=0):
        """As if it had been too small. The daemon is not told."""
        for disk in self.disks:
            for path in disk.glob("below/node/.piggyfs-reserve*"):
                path.unlink()
            path = hog(disk)
            os.truncate(path, path.stat().st_size - leave)

    def test_deleting_a_few_old_files_makes_room(self):
        root = self.start()
        fitted = self.fill_up("first", 2 * MIB)
        self.assertGreater(fitted, QUOTA_BYTES)
        self.assertLess(available(root), MIB)
        self.assertIn("is full, although it shows free space", self.vol.log())
        freed = self.delete(list(self.files)[:4])
        self.assertGreater(self.fill_up("second", 2 * MIB), freed / 2)
        self.assert_holds_all()

    def test_deleting_many_small_files_makes_room_after_a_crash(self):
        self.start()
        self.fill_up("first", 30 * KIB)
        self.crash()
        freed = self.delete(list(self.files)[::2])
        self.assertGreater(self.fill_up("second", MIB), freed / 2)
        self.assert_holds_all()

    def test_room_comes_back_from_a_journal_of_synced_files(self):
        self.start()
        self.fill_up("first", 120 * KIB, sync_each=True)
        self.vol.remount()
        self.delete(list(self.files))
        self.assertGreater(self.fill_up("second", MIB), QUOTA_BYTES)
        self.assert_holds_all()

    def test_all_that_waits_for_slow_disks_fits(self):
        """Long writes keep the backlog full, and commits come before it has been written."""
        root = self.start()
        self.store("old", 5 * MIB)
        for disk in self.disks:
            (disk / "slow").touch()
        with contextlib.suppress(OSError), open(root / "new", "wb", buffering=0) as file:
            self.files["new"] = b""
            for number in range(4 * QUOTA_BYTES // MIB):
                data = random.Random(number).randbytes(MIB)
                self.files["new"] += data[:file.write(data)]
        harness.fsync(root)
        self.assertGreater(total(self.files), QUOTA_BYTES)
        self.assertLess(available(root), MIB)
        for disk in self.disks:
            (disk / "slow").unlink()
        self.assert_holds_all()

    def test_a_quota_on_inodes(self):
        self.start(sizes=(64 * MIB,) * 4, shard="1M", inodes=30)
        fitted = self.fill_up("first", 1100 * KIB, sync_each=True)
        self.assertGreater(available(self.disks[0]), MIB)
        self.delete(list(self.files))
        self.assertGreater(self.fill_up("second", 1100 * KIB, sync_each=True), fitted / 2)
        self.assert_holds_all()

    def test_a_quota_that_is_smaller_than_the_usual_ballast(self):
        self.start(shard="2M")
        fitted = self.fill_up("first", MIB)  # 8 to 11 MiB, as the seals happen to fall.
        self.assertGreater(fitted, QUOTA_BYTES * 3 / 4)
        self.delete(list(self.files))
        self.assertGreater(self.fill_up("second", MIB), fitted / 2)
        self.assert_holds_all()

    def test_a_raised_quota_is_noticed(self):
        root = self.start()
        self.fill_up("first", MIB)
        for disk in self.disks:
            harness.run("mount", "-o", f"remount,size={2 * QUOTA_BYTES}", disk)
        harness.wait_until(lambda: write(root / "probe", b"x"), "a write to be accepted")
        (root / "probe").unlink()
        self.assertGreater(self.fill_up("second", MIB), QUOTA_BYTES)
        self.assert_holds_all()

    def test_one_full_node_is_passed_over(self):
        self.start(sizes=(QUOTA_BYTES,) + (64 * MIB,) * 3)
        for number in range(8):
            self.store(f"file{number}", 2 * MIB)
        self.assertEqual(self.vol.status()["tolerance"], 2)
        self.assert_holds_all()

    def test_without_a_ballast_deleting_what_did_not_fit_ends_the_wait(self):
        root = self.start(shard="1M", sizes=(48 * MIB,) * 4, options=["deadline=3600"])
        self.store("old", 8 * MIB)
        self.store("small", 10 * KIB)  # It shares its segment with the next.
        self.take_all_room_and_the_ballast(leave=256 * KIB)
        # The timer would put a first MiB in a record, and a record cannot give up its bytes.
        with self.no_commit(root / "small"):
            accepted = write(root / "large", os.urandom(MIB + 128 * KIB))
        self.assertGreater(len(accepted), MIB)
        accepted += write(root / "large", os.urandom(5 * MIB), "ab")
        with self.assertRaises(OSError) as refused:
            harness.fsync(root)
        self.assertEqual(refused.exception.errno, errno.ENOSPC)
        self.assertTrue((root / "large").read_bytes() == accepted)

        (root / "small").rename(root / "renamed")
        self.files["renamed"] = self.files.pop("small")
        (root / "large").unlink()
        harness.wait_until(lambda: harness.run("sync", root, code=None).returncode == 0, "a commit")
        self.delete(["old"])
        shards = self.vol.nodes[0] / "shards"  # A new ballast may take their room at once.
        harness.wait_until(lambda: harness.tree_bytes(shards) < 2 * MIB, "the shards to be deleted")
        self.vol.kill()
        self.vol.delete_file()  # So that the journal's records are all that there is.
        self.vol.run("recover", *self.vol.nodes)
        self.vol.mount()
        self.assert_holds_all()

    def test_a_crash_with_a_node_lost_and_the_others_full_leaves_it_writable(self):
        self.start(sizes=(32 * MIB,) * 4, shard="256K")
        for number in range(24):  # The journal holds these, and gets longer than a ballast.
            self.store(f"file{number}", 500 * KIB)
        self.vol.kill()
        holder = max(self.vol.nodes, key=lambda node: len(list(node.glob("journal/*"))))
        holder.rename(holder.with_name("away"))
        for disk in self.disks:
            hog(disk)
        self.vol.mount("norepair")
        self.delete(list(self.files)[1:])
        harness.wait_until(lambda: write(self.vol.dir / "new", b"x"), "a write to be accepted")
        self.assertTrue((self.vol.dir / "file0").read_bytes() == self.files["file0"])


if __name__ == "__main__":
    harness.main()
