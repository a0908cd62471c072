"""Disks that stay mounted and fail: status tells the truth about them, and nothing is lost."""

import os
import subprocess
import time
from pathlib import Path

import faults
import harness
from faults import states
from harness import MIB


class Moody(faults.Case):
    def start(self, moody, plain, *options):
        """4+2 with the moody nodes first, mounted afresh so that no shard is cached."""
        self.disks = [faults.MoodyDisk(self) for _ in range(moody)]
        nodes = [disk.dir / "node" for disk in self.disks]
        nodes += [self.directory("node") for _ in range(plain)]
        volume = self.volume(nodes, "--data", 4, "--parity", 2, "--shard-size", "64K")
        self.sums = harness.fill(volume.mount(), 12, 300_000)
        volume.remount(*options)
        volume.wait_for("healthy")
        return volume

    def read_until_an_error_is_met(self, volume):
        for name in self.sums:
            faults.unreadable(volume.dir, {name: self.sums[name]})
            if volume.status()["nodes"][0]["io_errors"]:
                return
        self.fail("no read met the disk")

    def test_one_error_takes_all_of_a_nodes_shards_out_of_the_tolerance(self):
        volume = self.start(1, 5, "norepair")
        self.disks[0].begin("bad-shards")
        self.read_until_an_error_is_met(volume)
        status = volume.status()
        self.assertEqual((status["state"], status["tolerance"]), ("degraded", 1))
        self.assertGreater(status["unverified_shards"], 0)

        # The nodes remember it, even though the disk now looks sound.
        volume.unmount()
        self.disks[0].end("bad-shards")
        self.assertEqual(volume.status()["tolerance"], 1)
        volume.run("repair")
        status = volume.status()
        self.assertEqual((status["state"], status["tolerance"]), ("healthy", 2))

    def test_a_node_whose_shards_fail_is_emptied_and_let_go(self):
        volume = self.start(1, 6)
        self.disks[0].begin("bad-shards")
        self.read_until_an_error_is_met(volume)
        status = volume.wait_for(lambda now: now["tolerance"] == 2 and now["state"] == "degraded")
        self.assertEqual((states(status)[0], status["nodes"][0]["used_bytes"]), ("faulty", 0))
        self.assertLess(len(volume.log().splitlines()), 12, volume.log())
        self.assertIn("Input/output error", volume.log())
        volume.run("repair")
        volume.unmount()
        self.assert_survives(volume, self.sums, 1, 2)

    def test_a_faulty_node_is_read_before_it_counts_again(self):
        volume = self.start(1, 5, "norepair")
        with self.disks[0].mood("bad-writes"):
            while states(volume.status())[0] != "faulty":
                self.sums.update(harness.fill(volume.dir, 2, MIB, prefix="new"))
        self.assertEqual(volume.status()["tolerance"], 1)
        faults.flip_each_block(faults.shards_in(self.disks[0].store / "node"))
        volume.run("node clear", volume.nodes[0])
        volume.run("repair")
        self.assertEqual(volume.status()["tolerance"], 2)
        volume.unmount()
        self.assert_survives(volume, self.sums, 1, 2)

    def test_any_number_of_dead_nodes_are_away_and_every_lost_file_is_named(self):
        volume = self.start(3, 3)
        for disk in self.disks:
            disk.begin("bad-reads")
        status = volume.status()
        self.assertEqual(states(status), ["missing"] * 3 + ["ok"] * 3)
        self.assertIn("Input/output error", status["nodes"][0]["why"])
        self.assert_named(status, faults.unreadable(volume.dir, self.sums))
        self.assertEqual(volume.log().count("lost node"), 3)

        for disk in self.disks:
            disk.end("bad-reads")
        volume.wait_for("healthy")
        self.assertEqual(faults.unreadable(volume.dir, self.sums), set())

    def test_the_lost_files_are_all_named_though_few_were_read(self):
        volume = self.start(3, 3, "ro")
        for disk in self.disks:
            disk.begin("bad-shards")
        faults.unreadable(volume.dir, {"file0": self.sums["file0"]})
        status = volume.wait_for(lambda now: now["lost_files"] and now["lost_files_complete"])
        self.assert_named(status, faults.unreadable(volume.dir, self.sums))

    def assert_named(self, status, lost):
        self.assertGreater(len(lost), 6)
        self.assertEqual((status["state"], status["lost_files"]),
                         ("failed", sorted(f"/{name}" for name in lost)))

    def test_an_offline_status_finds_a_node_that_gives_no_shard(self):
        volume = self.start(1, 5)
        volume.unmount()
        self.disks[0].begin("bad-shards")
        self.assertEqual(volume.status()["tolerance"], 1)

    def test_status_is_not_green_while_commits_fail(self):
        volume = self.start(6, 0)
        for disk in self.disks:
            disk.begin("bad-writes")
        with self.assertRaises(OSError):
            harness.fill(volume.dir, 1, 1000, prefix="new")
        self.assertIn("cannot be made durable", volume.status()["trouble"])
        self.assertNotIn("nothing to do", volume.run("status", code=1).stdout)
        volume.run("repair", code=1)

        for disk in self.disks:
            disk.end("bad-writes")
        harness.fsync(volume.dir)
        self.assertIsNone(volume.status()["trouble"])

    def test_reads_get_through_disks_that_are_always_slower_than_the_deadline(self):
        volume = self.start(3, 3, "deadline=1", "norepair")
        for disk in self.disks:
            disk.begin("slow-shards")
        self.assertEqual(harness.checksum(volume.dir / "file5"), self.sums["file5"])

    def test_a_sector_that_fails_after_the_deadline_is_found_and_mended(self):
        volume = self.start(1, 5, "deadline=1")
        bad = faults.shards_in(self.disks[0].store / "node")[0]
        bad.chmod(0o1600)
        self.disks[0].begin("stubborn")
        volume.run("scrub", code=None)
        harness.wait_until(lambda: bad.stat().st_mode & 0o1000 == 0, "the shard to be rebuilt")
        self.assertEqual(volume.wait_for("healthy")["tolerance"], 2)
        self.assertIn("longer than the deadline, and then failed", volume.log())

    def test_a_directory_that_gives_errors_gets_the_whole_node_verified(self):
        volume = self.start(1, 6, "norepair")
        faults.shards_in(self.disks[0].store / "node")[0].parent.chmod(0o1700)
        self.disks[0].begin("bad-folder")
        volume.remount("norepair")
        status = volume.wait_for(lambda now: "cannot list" in (now["nodes"][0]["why"] or ""))
        self.assertFalse(status["nodes"][0]["verified"])
        volume.run("repair")
        volume.unmount()
        self.assertEqual(volume.status()["tolerance"], 2)

    def test_a_rescue_can_do_without_a_disk_that_hangs(self):
        volume = self.start(1, 5, "ro", "deadline=1")
        volume.delete_node(1, 2)
        with self.disks[0].mood("hung"):
            reader = self.spawn("cat", *(volume.dir / name for name in self.sums),
                                stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            harness.wait_until(lambda: "do not answer" in volume.log(), "the reader to wait")
            volume.run("node offline", volume.nodes[0])
            self.assertEqual(reader.wait(), 1)

    def test_a_node_that_is_missing_is_not_cleared(self):
        volume = self.start(1, 5)
        self.disks[0].begin("bad-reads")
        self.assertIn("is missing", volume.run("node clear", volume.nodes[0], code=1).stderr)

    def test_more_than_r_nodes_are_emptied_one_after_another(self):
        self.disks = [faults.MoodyDisk(self) for _ in range(2)]
        nodes = [disk.dir / "node" for disk in self.disks]
        nodes += [self.directory("node") for _ in range(4)]
        volume = self.volume(nodes, "--data", 2, "--parity", 1, "--shard-size", "16K")
        sums = harness.fill(volume.mount(), 12, 400_000)
        for index, disk in enumerate(self.disks):
            disk.begin("bad-shards")
            volume.run("scrub", code=None)
            volume.wait_for(lambda now: "was emptied" in (now["nodes"][index]["why"] or ""))
        volume.run("node offline", volume.nodes[2])
        self.assertEqual(faults.unreadable(volume.dir, sums), set())


class Rot(faults.Case):
    def test_one_bad_checksum_gets_the_whole_node_verified(self):
        volume, sums = self.filled()
        volume.unmount()
        faults.flip_each_block(faults.shards_in(volume.nodes[0]))
        volume.mount()
        for name in list(sums)[:2]:
            self.assertEqual(harness.checksum(volume.dir / name), sums[name])
        self.assertGreater(volume.wait_for("healthy")["nodes"][0]["checksum_errors"], 8)
        self.assertLessEqual(volume.log().count("damaged"), 2, volume.log())
        volume.unmount()
        self.assert_whole(volume, sums)

    def test_scrub_counts_what_a_repair_mends_on_its_way(self):
        volume, _ = self.filled()
        volume.unmount()
        missing, damaged = (faults.shards_in(node)[:4] for node in volume.nodes[:2])
        for shard in missing:
            shard.unlink()
        faults.flip_each_block(damaged)
        self.assertEqual(volume.json("scrub"),
                         {"errors_found": 8, "errors_fixed": 8, "lost_files": []})

    def test_files_that_are_copied_over_a_node_in_use_are_left_alone(self):
        volume, _ = self.filled()
        other, _ = self.filled()
        other.unmount()
        copied = [volume.nodes[0] / path.relative_to(other.nodes[0])
                  for path in faults.shards_in(other.nodes[0])]
        harness.run("cp", "-a", other.nodes[0] / "shards", volume.nodes[0])
        volume.run("repair")
        harness.run("cp", "-a", f"{other.nodes[0]}/.", volume.nodes[0])
        status = volume.wait_for(lambda now: "another volume" in (now["nodes"][0]["why"] or ""))
        self.assertEqual((states(status)[0], status["tolerance"]), ("missing", 1))
        volume.run("repair", code=1)
        self.assertEqual([path for path in copied if not path.exists()], [])


class RealDisks(faults.Case):
    """2+2 on ext4 images."""

    def start(self, count, *options):
        self.disks = [self.loop_disk(96 * MIB) for _ in range(count)]
        volume = self.volume([disk.dir / "pool" for disk in self.disks], "--data", 2, "--parity", 2,
                             "--shard-size", "256K")
        self.sums = harness.fill(volume.mount(*options), 4, MIB)
        return volume

    def unmount_disk(self, index):
        harness.wait_until(lambda: harness.run("umount", self.disks[index].dir, code=None)
                           .returncode == 0, "the daemon to let go of the disk")
        self.disks[index].wait_until_unused()

    def test_a_disk_that_dies_under_an_idle_mount_is_noticed_and_can_be_swapped(self):
        option, events = self.hook()
        volume = self.start(4, option)
        faults.shut_down(self.disks[0])
        harness.wait_until(lambda: "node_lost" in events(), "the event")
        self.assertEqual(volume.status()["tolerance"], 1)
        volume.run("repair", code=1)
        self.unmount_disk(0)
        self.disks[0].format()
        self.disks[0].mount()
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_survives(volume, self.sums, 1, 2)

    def test_a_disk_that_turns_read_only_is_noticed_emptied_and_let_go(self):
        option, events = self.hook()
        volume = self.start(5, option)
        faults.turn_read_only(self.disks[0])
        harness.wait_until(lambda: "node_faulty" in events(), "the event")
        self.sums.update(harness.fill(volume.dir, 2, MIB, prefix="later"))
        self.unmount_disk(0)
        status = volume.status()
        self.assertEqual((status["state"], status["tolerance"]), ("degraded", 2))

        self.disks[0].mount()
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_survives(volume, self.sums, 1, 2)

    def test_watching_and_status_send_a_disk_no_request(self):
        volume = self.start(4)
        volume.remount()
        volume.wait_for("healthy")
        counts = Path("/sys/block", faults.device_name(self.disks[0]), "stat")

        def quiet_while_watched():
            harness.run("sync", "-f", self.disks[0].dir)
            before = counts.read_text().split()[:8]
            volume.status()
            time.sleep(1.5)
            return counts.read_text().split()[:8] == before

        harness.wait_until(quiet_while_watched, "a quiet spell", timeout=20)

    def test_a_node_is_taken_offline_and_its_disk_swapped(self):
        volume = self.start(4)
        volume.run("node offline", volume.nodes[0])
        self.disks[0].unmount()
        self.disks[0].format()
        self.disks[0].mount()
        self.sums.update(harness.fill(volume.remount(), 1, MIB, prefix="later"))
        volume.run("repair", code=1)
        self.assertFalse(volume.nodes[0].exists())
        self.assertTrue(volume.status()["nodes"][0]["offline"])
        self.assertIn("node online", volume.run("status", code=1).stdout)

        volume.run("node offline", volume.nodes[1])
        self.assertIn("--force", volume.run("node offline", volume.nodes[2], code=1).stderr)
        for node in volume.nodes[:2]:
            volume.run("node online", node)
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_survives(volume, self.sums, 2, 3)

    def test_node_online_fails_while_the_disk_is_not_there(self):
        volume = self.start(4)
        volume.run("node offline", volume.nodes[0])
        self.disks[0].unmount()
        self.assertIn("not mounted", volume.run("node online", volume.nodes[0], code=1).stderr)
        self.disks[0].mount()
        volume.wait_for("healthy")

    def test_a_write_waits_for_disks_that_are_all_frozen(self):
        harness.need_tools("fsfreeze")
        volume = self.start(4, "deadline=1")
        for _ in range(3):  # From the third hang, a disk that can be done without is kept out.
            for disk in self.disks:
                harness.run("fsfreeze", "-f", disk.dir)
            try:
                writer = self.spawn("dd", f"if={volume.dir}/file0", f"of={volume.dir}/copy",
                                    "bs=1M", "conv=fsync", "status=none")
                harness.wait_until(lambda: "do not answer" in (volume.status()["trouble"] or ""),
                                   "the nodes to miss their deadline")
                self.assertIsNone(writer.poll())
            finally:
                for disk in self.disks:
                    harness.run("fsfreeze", "-u", disk.dir)
            self.assertEqual(writer.wait(), 0)
            volume.wait_for("healthy")
        volume.kill()
        self.assert_survives(volume, {**self.sums, "copy": self.sums["file0"]}, 0, 1)


class Moved(faults.Case):
    def test_a_node_is_followed_to_a_new_path(self):
        for mounted in False, True:
            with self.subTest(mounted=mounted):
                volume, sums = self.filled()
                volume.remount("norepair")
                if not mounted:
                    volume.unmount()
                old, new = volume.nodes[3], self.directory("elsewhere") / "node"
                shards = [path.name for path in faults.shards_in(old)]
                os.rename(old, new)
                volume.run("node replace", old, new)
                status = volume.status()
                self.assertEqual((status["state"], status["nodes"][3]["path"]),
                                 ("healthy", str(new)))
                self.assertEqual(status["repair"]["rebuilt_bytes"], 0)
                self.assertEqual([path.name for path in faults.shards_in(new)], shards)
                self.assertFalse(old.exists())
                if mounted:
                    volume.unmount()
                volume.nodes[3] = new
                self.assert_whole(volume, sums)


if __name__ == "__main__":
    harness.main()
