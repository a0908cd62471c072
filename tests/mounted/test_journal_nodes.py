"""Nodes that hold only the journal: what they spare the data nodes, and that every promise holds
with them, and without them."""

import contextlib
import os
import time
from pathlib import Path

import faults
import harness
from harness import KIB, MIB
from sandbox import Sandbox


def journal_files(*nodes):
    """{path: bytes} of the copies on these nodes."""
    files = {}
    for path in faults.files_in(*(node / "journal" for node in nodes)):
        with contextlib.suppress(FileNotFoundError):  # A checkpoint has made it needless.
            files[path] = path.read_bytes()
    return files


def node_status(status, path):
    return next(node for node in status["nodes"] if node["path"] == str(path))


def on_data_nodes(status):
    return status["journal"]["copies_on_data_nodes"]


class Case(harness.Case):
    def with_journal_nodes(self, count, nodes=3):
        """A volume, which is 2+1 on three nodes, and its journal nodes."""
        volume = self.volume(nodes)
        journal = [self.directory("ssd") / "journal" for _ in range(count)]
        volume.run("node add", "--journal", *journal)
        return volume, journal

    def holders_of_next_record(self, volume, nodes):
        """Which of `nodes` a small change is written to."""
        before = {node: journal_files(node) for node in nodes}
        harness.write_random(volume.dir / "note", 100, sync=True)
        return {node for node in nodes if journal_files(node).items() - before[node].items()}

    def lose(self, node):
        """A file in its place keeps it from being made again."""
        node.rename(node.with_name(node.name + ".away"))
        node.touch()

    def bring_back(self, node):
        node.unlink()
        node.with_name(node.name + ".away").rename(node)


class OnDisks(Case):
    def disks(self, *rotational):
        disks = [self.loop_disk(64 * MIB) for _ in rotational]
        for disk, value in zip(disks, rotational):
            flag = Path("/sys/block", faults.device_name(disk), "queue/rotational")
            self.addCleanup(flag.write_text, flag.read_text())
            flag.write_text(value)
        return disks

    def requests(self, disks):
        """The reads, writes and flushes that each device has done, once nothing is dirty."""
        counts = []
        for disk in disks:
            harness.run("sync", "-f", disk.dir)
            fields = Path("/sys/block", faults.device_name(disk), "stat").read_text().split()
            counts.append({"read sectors": fields[2], "written sectors": fields[6]})
        return counts

    def test_small_changes_reach_no_data_disk(self):
        disks = self.disks("1", "1", "1")
        volume = self.volume([disk.dir / "node" for disk in disks])
        top = volume.mount()
        sums = harness.fill(top, files=2, size=MIB)
        volume.run("node add", "--journal", self.directory("ssd"), self.directory("ssd"))
        volume.remount()
        volume.wait_for("healthy")

        before = self.requests(disks)
        for i in range(20):
            (top / f"empty{i}").touch()
            sums[f"empty{i}"] = harness.checksum(top / f"empty{i}")
            sums[f"small{i}"] = harness.write_random(top / f"small{i}", 4 * KIB, i, sync=True)
            os.statvfs(top)
        time.sleep(2.5)  # Several probes, and the timer's commit.
        self.assertEqual(self.requests(disks), before)

        volume.kill()
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_without_journal_nodes_disks_that_do_not_spin_are_preferred(self):
        disks = self.disks("1", "0", "1", "0")
        for disk in disks[1::2]:
            harness.write_random(disk.dir / "other", 8 * MIB)  # They are not the emptiest.
        volume = self.volume([disk.dir / "node" for disk in disks], "--parity", "1")
        volume.mount()
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes), set(volume.nodes[1::2]))

    def test_a_small_one_takes_nothing_from_the_volume(self):
        volume = self.volume([self.tmpfs(256 * MIB) / "node" for _ in range(3)])
        before = volume.status()
        small = [self.tmpfs(2 * MIB) / "journal" for _ in range(2)]
        self.assertIn("MiB free", volume.run("node add", "--journal", *small).stderr)
        self.assertAlmostEqual(volume.status()["total_bytes"], before["total_bytes"], delta=MIB / 2)

        # Far more records than they hold, so checkpoints have to begin before they are half full.
        top = volume.mount()
        for i in range(100):
            harness.write_random(top / "small", 40 * KIB, i, sync=True)
            harness.wait_until(lambda: harness.tree_bytes(small[0] / "journal") < MIB,
                               "a checkpoint")
        self.assertEqual(journal_files(*volume.nodes), {})

        # A commit may cut a segment short at any time. Resizing makes it as long as it may be.
        harness.write_random(top / "large", 9 * MIB, sync=True)
        volume.unmount()
        volume.run("recode", "--shard-size", "4M")
        self.assertGreater(max(path.stat().st_size for path in faults.shards_in(*volume.nodes)),
                           3 * MIB)
        self.assertEqual(faults.shards_in(*small), [])

    def test_a_full_one_is_passed_over_until_it_has_room(self):
        volume = self.volume(3)
        journal = [self.tmpfs(8 * MIB) / "journal" for _ in range(2)]
        volume.run("node add", "--journal", *journal)
        volume.mount()
        filler = journal[0].with_name("filler")
        harness.run("dd", "if=/dev/zero", f"of={filler}", "bs=4k", code=1)

        holders = self.holders_of_next_record(volume, volume.nodes + journal)
        self.assertEqual(holders & set(journal), {journal[1]})
        self.assertEqual(len(holders), 2)
        status = volume.wait_for(lambda status: status["tolerance"] == 1)
        self.assertEqual(on_data_nodes(status), 1)
        self.assertIn("too full", node_status(status, journal[0])["why"])

        filler.unlink()
        volume.wait_for(lambda status: on_data_nodes(status) == 0)
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes + journal), set(journal))

    def test_one_that_turns_read_only_is_let_go(self):
        volume, disk = self.volume(3), self.loop_disk(32 * MIB)
        volume.run("node add", "--journal", disk.dir / "journal", self.directory("ssd"))
        sums = harness.fill(volume.mount("norepair"), files=3, size=10 * KIB)
        faults.turn_read_only(disk)
        sums.update(harness.fill(volume.dir, files=1, size=KIB, prefix="later"))
        volume.run("repair")
        status = volume.status()
        self.assertEqual(node_status(status, disk.dir / "journal")["state"], "faulty")
        self.assertEqual((status["tolerance"], on_data_nodes(status)), (1, 1))
        disk.unmount()
        self.assertEqual(harness.checksums(volume.remount()), sums)

    def test_a_tiny_one_is_refused(self):
        volume, tiny = self.volume(3), self.tmpfs(256 * KIB) / "journal"
        self.assertIn("too small", volume.run("node add", "--journal", tiny, code=1).stderr)
        self.assertFalse(tiny.exists())
        self.assertEqual(len(volume.status()["nodes"]), 3)

    def test_format_1_is_told_to_upgrade(self):
        sandbox, disk = Sandbox(self), self.directory("disk")
        sandbox.run("mount", "--bind", disk, "/var/local")
        home, journal = disk / "format1", self.scratch / "journal"
        home.mkdir()
        harness.run("tar", "-C", home, "-xzmf",
                    harness.SOURCE / "tests" / "fixtures" / "format1" / "closed.tgz")
        before = harness.checksums(home / "n0")
        done = sandbox.run(harness.PIGGYFS, "node", "add", "--journal", home / "volume.db", journal,
                           code=1)
        self.assertIn("piggyfs upgrade", done.stderr)
        self.assertFalse(journal.exists())
        self.assertEqual(harness.checksums(home / "n0"), before)


class Commands(Case):
    def test_with_too_few_the_other_copies_go_to_data_nodes(self):
        volume = self.volume(6)
        volume.mount()
        journal = [self.directory("ssd") for _ in range(3)]
        done = volume.run("node add", "--journal", journal[0])
        self.assertIn("2 of them must go to data nodes", done.stderr)
        self.assertIn("2 of each record's 3 copies go to data nodes", volume.run("status").stdout)
        holders = self.holders_of_next_record(volume, volume.nodes + journal)
        self.assertEqual((len(holders), holders & set(journal)), (3, {journal[0]}))

        done = volume.run("node add", "--journal", *journal[1:])
        self.assertNotIn("data nodes", done.stderr)
        self.assertIn("all 3 copies of the journal", done.stderr)  # They are on one disk here.
        self.assertEqual(journal_files(*volume.nodes), {})
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes + journal), set(journal))

        status = volume.status()
        self.assertEqual([node["role"] for node in status["nodes"]], ["data"] * 6 + ["journal"] * 3)
        self.assertEqual((status["state"], status["tolerance"]), ("healthy", 2))
        self.assertGreater(node_status(status, journal[0])["used_bytes"], 0)
        text = volume.run("status").stdout
        self.assertIn(f"{journal[0]} (journal)", text)
        self.assertNotIn("recode", text)
        self.assertRegex(volume.run("status", "--prometheus").stdout,
                         rf'node_journal_only{{.*node="{journal[0]}"}} 1')

    def test_they_do_not_count_as_room_for_shards(self):
        volume, journal = self.with_journal_nodes(2, nodes=2)
        sums = harness.fill(volume.mount(), files=3, size=MIB)
        volume.run("recode", "--data", "2", "--parity", "1", code=1)
        self.assertIn("1 working nodes", volume.run("node remove", volume.nodes[0], code=1).stderr)
        volume.run("rebalance")
        volume.run("node replace", volume.nodes[0], self.directory("new"))
        self.assertEqual(faults.shards_in(*journal), [])
        self.assertEqual(harness.checksums(volume.remount()), sums)

    def test_refusals(self):
        volume, journal = self.with_journal_nodes(1)
        top = volume.mount()
        for args, reason in [
                (["node add", "--journal", "s3://bucket/journal"], "cannot append"),
                (["node replace", journal[0], "s3://bucket/journal"], "cannot append"),
                (["node add", "--journal", volume.nodes[0]], "is a data node"),
                (["node add", journal[0]], "is a journal node"),
                (["node add", "--journal", top / "inside"], "one inside the other")]:
            with self.subTest(args):
                self.assertIn(reason, volume.run(*args, code=1).stderr)
        self.assertEqual(len(volume.status()["nodes"]), 4)

    def test_replace_and_remove(self):
        volume, journal = self.with_journal_nodes(2)
        sums = harness.fill(volume.mount(), files=3, size=10 * KIB)
        new = self.directory("ssd")
        volume.run("node replace", journal[0], new)
        self.assertEqual(node_status(volume.status(), new)["role"], "journal")
        self.assertEqual(faults.files_in(journal[0]), [])
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes + [new, journal[1]]),
                         {new, journal[1]})
        sums["note"] = harness.checksum(volume.dir / "note")

        self.assertIn("1 of them must go to data nodes", volume.run("node remove", new).stderr)
        volume.unmount()
        volume.run("node remove", journal[1])
        volume.delete_file()
        volume.run("recover", *volume.nodes[1:])
        self.assertEqual(harness.checksums(volume.mount()), sums)


class Losses(Case):
    def test_deleted_ones_are_made_again(self):
        volume, journal = self.with_journal_nodes(2)
        sums = harness.fill(volume.mount(), files=3, size=10 * KIB)
        harness.run("rm", "-rf", *journal)
        volume.wait_for(lambda status: status["state"] == "healthy" and not on_data_nodes(status))
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes + journal), set(journal))
        sums["note"] = harness.checksum(volume.dir / "note")
        volume.kill()
        volume.delete_file()
        volume.run("recover", *volume.nodes, journal[1])
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_more_than_r_away_after_a_crash_means_read_only(self):
        volume, journal = self.with_journal_nodes(2)
        sums = harness.fill(volume.mount(), files=3, size=10 * KIB)
        volume.kill()
        for node in journal:
            self.lose(node)
        status = volume.status()
        self.assertEqual(status["tolerance"], 0)
        self.assertIn("read-only", status["trouble"])
        done = harness.piggyfs("recover", self.scratch / "other.db", *volume.nodes, code=1)
        self.assertIn(f"journal node {journal[0]}", done.stderr)

        self.bring_back(journal[0])
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_those_whose_copies_are_restored_cost_no_tolerance(self):
        volume, journal = self.with_journal_nodes(2)
        sums = harness.fill(volume.mount(), files=3, size=10 * KIB)
        for node in journal:
            self.lose(node)
        status = volume.wait_for(lambda status: status["tolerance"] == 1
                                 and faults.states(status).count("missing") == 2)
        self.assertEqual((status["state"], on_data_nodes(status)), ("degraded", 2))
        sums.update(harness.fill(volume.dir, files=2, size=KIB, prefix="later"))
        volume.kill()

        volume.delete_node(0)
        volume.delete_file()
        volume.run("recover", *volume.nodes)
        self.assertEqual(harness.checksums(volume.mount()), sums)

        for node in journal:
            self.bring_back(node)
        volume.wait_for(lambda status: status["state"] == "healthy" and not on_data_nodes(status))
        self.assertEqual(self.holders_of_next_record(volume, volume.nodes + journal), set(journal))

    def test_one_goes_offline_while_r_data_nodes_are_away(self):
        volume, journal = self.with_journal_nodes(2)
        sums = harness.fill(volume.mount(), files=3, size=10 * KIB)
        volume.run("node offline", volume.nodes[0])
        volume.run("node offline", journal[0])
        volume.run("node offline", volume.nodes[1], code=1)
        volume.kill()
        self.lose(volume.nodes[0])
        self.lose(journal[0])
        self.assertEqual(harness.checksums(volume.mount()), sums)
        self.assertFalse(volume.status()["read_only"])

    def test_they_alone_are_not_written(self):
        volume, _ = self.with_journal_nodes(2)
        for node in volume.nodes:
            self.lose(node)
        self.assertIn("only its journal nodes", volume.status()["trouble"])

    def test_fsck_and_scrub_mend_their_copies(self):
        volume, journal = self.with_journal_nodes(2)
        harness.fill(volume.mount(), files=3, size=10 * KIB)
        faults.scramble(journal_files(journal[0]))
        self.assertGreater(volume.json("scrub")["errors_fixed"], 0)
        volume.unmount()
        volume.run("fsck", "-n", "--deep")
        faults.scramble([journal[1] / "root"])
        self.assertIn(str(journal[1]), volume.run("fsck", "-n", code=4).stderr)
        volume.run("fsck", "-y", code=(0, 1))
        volume.run("fsck", "-n", "--deep")


if __name__ == "__main__":
    harness.main()
