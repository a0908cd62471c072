"""Snapshots read back whole, whatever is done to the data beneath them."""

import os
import signal
import subprocess

import faults
import harness
import snapshots
from harness import KIB, MIB
from snapshots import churn, frozen, picture, settled_space
from syscalls import opened
from test_crash import cut_power
from test_space import available, fill_up, total


def shard_names(volume):
    return {path.name for path in faults.shards_in(*volume.nodes)}


class Moves(snapshots.Case):
    def test_compaction_moves_what_only_a_snapshot_holds(self):
        volume = self.volume(3, "--shard-size", "64K")
        top = volume.mount()
        sums = harness.fill(top, 64, 16 * KIB)
        volume.unmount()
        before = shard_names(volume)
        volume.mount()
        volume.run("snapshot create", "all")
        for name in sorted(sums.keys() - {f"file{i}" for i in range(0, 64, 8)}):
            (top / name).unlink()
        pictures = {"few": self.take(volume, "few")}
        for path in top.iterdir():
            path.unlink()
        pictures[None] = picture(top)

        volume.run("snapshot delete", "all")
        harness.wait_until(lambda: len(shard_names(volume) & before) <= len(before) // 4,
                           "the sparse segments to be copied out")
        self.assertEqual(settled_space(volume)["data_bytes"], 8 * 16 * KIB)
        self.assert_keeps(volume, pictures)

    def test_recoding_and_removing_a_node(self):
        volume = self.volume(6, "--shard-size", "64K")
        pictures = self.with_history(volume)
        harness.run("cp", frozen(volume, "old") / "file0", volume.dir / "clone")
        pictures[None] = picture(volume.dir)
        held = settled_space(volume)["data_bytes"]
        for command, *args in (("recode", "--data", "3", "--code", "rs"),
                               ("recode", "--shard-size", "16K"),
                               ("recode", "--shard-size", "256K"),
                               ("node remove", volume.nodes[0]), ("rebalance",)):
            with self.subTest(command=command, args=args):
                volume.run(command, *args)
                self.assertEqual(settled_space(volume)["data_bytes"], held, "sharing was lost")
                volume.remount()
                self.assert_shows(volume, pictures)
        self.assert_keeps(volume, pictures)


class Losses(snapshots.Case):
    def test_two_lost_nodes_and_then_two_more_with_the_volume_file(self):
        volume = self.volume(6, "--shard-size", "64K")
        pictures = self.with_history(volume)
        volume.unmount()
        volume.delete_node(0, 1)
        volume.mount("norepair")
        self.assert_shows(volume, pictures)
        volume.run("repair")
        volume.kill()

        volume.delete_node(2, 3)
        volume.delete_file()
        volume.run("recover", *volume.nodes[:2], *volume.nodes[4:])
        volume.run("repair")
        self.assert_keeps(volume, pictures)

    def test_a_lost_file_is_named_in_the_newest_snapshot_that_holds_it(self):
        volume = self.volume(3, "--shard-size", "64K")
        top = volume.mount()
        (top / "a").mkdir()
        harness.fill(top / "a", 2, 200_000)
        for name in "older", "newer":
            volume.run("snapshot create", name)
        (top / "a" / "file0").unlink()
        volume.run("snapshot create", "without")
        volume.unmount()
        for path in faults.shards_in(*volume.nodes[:2]):
            path.unlink()

        lost = ["/.snapshots/newer/a/file0", "/a/file1"]
        self.assertEqual(volume.status()["lost_files"], lost)
        self.assertEqual(self.fsck(volume, "-n", code=4)["lost_files"], lost)


class Crashes(snapshots.Case):
    def crash_after_each_command(self, volume, crash):
        """Only the command itself makes the changes before it durable."""
        pictures = self.with_history(volume)
        pictures["last"] = self.take(volume, "last")
        churn(volume.dir, 5)
        volume.run("snapshot create", "unsynced")
        pictures["unsynced"] = pictures[None] = picture(volume.dir)
        crash()
        volume.mount()
        self.assert_shows(volume, pictures)

        volume.run("snapshot delete", "new")
        del pictures["new"]
        crash()
        volume.mount()
        settled_space(volume)
        self.assert_keeps(volume, pictures)

    def test_kills(self):
        volume = self.volume(3, "--shard-size", "64K")
        self.crash_after_each_command(volume, volume.kill)

    def test_power_cuts(self):
        disks = [self.loop_disk(64 * MIB) for _ in range(4)]
        volume = self.volume([disk.dir / "node" for disk in disks[:3]], create=False)
        volume.path = disks[3].dir / "volume.db"
        volume.run("create", *volume.nodes, "--shard-size", "64K")

        def cut():
            cut_power(disks, volume.pid)
            volume.wait_exit(-signal.SIGKILL)
            for disk in disks:
                disk.unmount()
                disk.mount()

        self.crash_after_each_command(volume, cut)

    def kill_restore(self, volume, name):
        """Kill it once it has written a record."""
        def journal():
            stats = harness.file_stats(*(node / "journal" for node in volume.nodes))
            return {path for path, stat in stats.items() if stat.st_size > 16 * KIB}

        before = journal()
        restore = self.spawn(harness.PIGGYFS, "snapshot", "restore", volume.path, name, "--force",
                             stderr=subprocess.DEVNULL)
        while restore.poll() is None and journal() <= before:
            pass
        restore.kill()
        self.assertIn(restore.wait(), (0, -signal.SIGKILL))

    def test_a_killed_restore_is_all_or_nothing(self):
        volume = self.volume(3)
        top = volume.mount()
        (top / "scattered").write_text("plain")
        snapshots.plant(top, size=30_000)
        pictures = {"old": self.take(volume, "old")}
        churn(top, 1)
        with opened(top / "scattered") as fd:  # Undoing these takes more than one record.
            for extent in range(harness.sized(25_000, 200_000)):
                os.pwrite(fd, b"x", 2 * extent)
        pictures["new"] = self.take(volume, "new")
        volume.unmount()

        self.kill_restore(volume, "old")
        seen = picture(volume.mount("ro"))
        self.assertIn(seen, pictures.values())
        volume.remount()
        self.assert_shows(volume, {**pictures, None: seen})
        volume.unmount()
        self.assertEqual(self.fsck(volume), faults.CLEAN)

        # Under load the kill can come too early or too late, though hardly at the full size.
        midway = "finishing the restore" in volume.log()
        print(f"killed midway: {midway}", flush=True)
        self.assertTrue(midway or not harness.FULL)


class Full(snapshots.Case):
    def test_deleting_snapshots_gives_all_room_back(self):
        volume = self.volume([self.tmpfs(16 * MIB) / "node" for _ in range(3)],
                             "--shard-size", "128K")
        top = volume.mount()
        promised = available(top)
        for mounted in True, False:
            with self.subTest(mounted=mounted):
                harness.write_random(top / "early", 4 * MIB)
                volume.run("snapshot create", "early")
                (top / "early").unlink()
                files = fill_up(top, "file")
                for name in list(files)[-2:]:
                    (top / name).unlink()
                harness.wait_until(lambda: available(top) > 512 * KIB, "room for a snapshot")
                volume.run("snapshot create", "late")
                for path in top.iterdir():
                    path.unlink()
                self.assertLess(total(fill_up(top, "more")), 4 * MIB, "the snapshots hold nothing")

                if not mounted:
                    volume.unmount()
                for name in "late", "early":
                    volume.run("snapshot delete", name)
                if not mounted:
                    self.assertLess(volume.status()["space"]["data_bytes"], 4 * MIB)
                    volume.mount()
                for path in top.iterdir():
                    path.unlink()
                self.assertGreater(total(fill_up(top, "again")), 0.9 * promised)
                for path in top.iterdir():
                    path.unlink()
                volume.wait_for(lambda status: status["space"]["data_bytes"] == 0)
        self.assert_keeps(volume, {None: picture(top)})


if __name__ == "__main__":
    harness.main()
