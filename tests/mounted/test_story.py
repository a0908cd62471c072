"""Mount it, delete a node, and watch it heal with reduced reads. Prints what it measures."""

import itertools
import os
import re
import shutil
import time

import harness
from harness import GIB, MIB, sized
from workload import Busy, verify


def fill(root, big=sized(64 * MIB, GIB)):
    """A real source tree and one large file."""
    tree = sized(harness.SOURCE / "fs", "/usr/include")
    shutil.copytree(tree, root / "tree", symlinks=True, copy_function=shutil.copyfile)
    sums = {f"tree/{name}": digest for name, digest in harness.checksums(tree).items()}
    sums["big"] = harness.write_random(root / "big", big, sync=True)
    return sums


def shard_bytes(node):
    return harness.tree_bytes(node / "shards")


def disk_bytes(volume):
    """Everything on the nodes, as du counts it."""
    return int(harness.run("du", "-scB1", *volume.nodes).stdout.split()[-2])


class Story(harness.Case):
    def assert_readable_without(self, volume, sums, *indexes):
        with self.subTest(away=indexes), volume.nodes_away(*indexes):
            verify(volume.mount("ro"), sums)
            volume.unmount()

    def test_a_node_deleted_under_load_heals_with_no_error_and_no_command(self):
        volume = self.volume(6)
        sums = fill(volume.mount())
        with Busy(volume.dir, sums) as busy:
            volume.delete_node(2)
            status = volume.status()
            if status["state"] == "healthy":  # The repair was quicker than we were.
                self.assertGreater(status["repair"]["rebuilt_bytes"], 12 * MIB)
            self.assertEqual(volume.wait_for("healthy")["tolerance"], 2)
            busy.go_on()
        volume.unmount()
        volume.delete_node(0, 5)
        verify(volume.mount("norepair"), sums)

    def measure_repair(self, k, r, most):
        volume = self.volume(k + r, "--data", k, "--parity", r, "--shard-size", sized("1M", "4M"))
        # Small shards in CI give as many turns of the rotation as it takes to average out.
        sums = fill(volume.mount(), sized(k * (k + r) * MIB, GIB))
        volume.remount()
        harness.evict(*volume.nodes)
        lost, before = shard_bytes(volume.nodes[1]), volume.io()["read_bytes"]
        volume.delete_node(1)
        repair = volume.wait_for("healthy")["repair"]
        read = volume.io()["read_bytes"] - before
        if not read:
            self.skipTest("the kernel counts no reads from the scratch directory's filesystem")
        print(f"{k}+{r}: the kernel read {read / (k * lost):.4f} of k times the node's {lost}"
              f" bytes; status counts {repair['read_bytes'] / read:.4f} of that", flush=True)
        self.assertLessEqual(read, most * k * lost)
        self.assertAlmostEqual(repair["read_bytes"] / read, 1, delta=0.1)
        self.assertEqual(repair["rs_read_bytes"], k * repair["rebuilt_bytes"])
        volume.unmount()
        self.assert_readable_without(volume, sums, *range(2, 2 + r))

    def test_repair_of_4_and_2_reads_at_most_66_percent(self):
        self.measure_repair(4, 2, 0.66)

    def test_repair_of_10_and_4_reads_at_most_59_percent(self):
        self.measure_repair(10, 4, 0.59)

    def test_any_two_of_six_nodes_can_be_missing(self):
        volume = self.volume(6, "--shard-size", sized("256K", "4M"))
        sums = fill(volume.mount(), sized(8 * MIB, GIB))
        volume.delete_node(3)
        volume.wait_for("healthy")
        volume.unmount()
        for pair in itertools.combinations(range(6), 2):
            self.assert_readable_without(volume, sums, *pair)

    def test_files_written_while_a_node_was_away_survive_the_loss_of_two_more(self):
        volume = self.volume(6, "--shard-size", sized("256K", "4M"))
        volume.delete_node(0)
        sums = harness.fill(volume.mount("norepair"), 6, sized(MIB + 1, 40 * MIB))
        volume.unmount()
        for pair in itertools.combinations(range(1, 6), 2):
            self.assert_readable_without(volume, sums, *pair)

    def test_the_nodes_hold_little_more_than_the_code_needs(self):
        volume = self.volume(6)
        fill(volume.mount(), sized(128 * MIB, GIB))
        data = harness.tree_bytes(volume.dir)
        volume.unmount()
        stored = disk_bytes(volume)

        files = sized(4000, 20_000)
        volume.mount()
        for i in range(files):
            (volume.dir / f"small{i}").write_bytes(os.urandom(1000))
        volume.unmount()
        added = disk_bytes(volume) - stored
        print(f"{data} bytes take {stored / (1.5 * data):.4f} of n/k times that;"
              f" {files} files of 1 KB add {added / 1e6:.1f} MB", flush=True)
        self.assertLessEqual(stored, 1.05 * 1.5 * data)
        self.assertLess(added, 2500 * files)

    def test_fsck_finds_and_mends_a_node_deleted_offline(self):
        volume = self.volume(6)
        sums = fill(volume.mount(), sized(24 * MIB, GIB))
        volume.unmount()
        volume.delete_node(4)
        self.assertGreater(volume.json("fsck", "-n", code=4)["errors_found"], 0)
        self.assertFalse(volume.nodes[4].exists())
        mended = volume.json("fsck", "-y", code=1)
        self.assertEqual(mended["errors_fixed"], mended["errors_found"])
        self.assertEqual(volume.json("fsck", "-n"),
                         {"errors_found": 0, "errors_fixed": 0, "lost_files": []})
        self.assert_readable_without(volume, sums, 0, 1)

    def test_recover_after_a_kill_without_the_volume_file_and_two_nodes(self):
        volume = self.volume(6)
        sums = fill(volume.mount(), sized(24 * MIB, GIB))
        with Busy(volume.dir, sums) as busy:
            busy.expect_errors()
            volume.kill(detach=False)
        volume.delete_file()
        volume.delete_node(0, 3)
        volume.run("recover", *(volume.nodes[i] for i in (5, 1, 4, 2)))
        verify(volume.mount(), sums)
        self.assertEqual(volume.wait_for("healthy")["tolerance"], 2)

    def test_the_demo_ends_with_the_measured_reads_and_leaves_nothing(self):
        harness.need_fuse()
        home = self.directory("demo")
        began = time.monotonic()
        story = harness.piggyfs("demo", home / "new").stdout
        print(f"the demo took {time.monotonic() - began:.1f} s", flush=True)
        ending = re.search(r"\n  Reed-Solomon +#+ .* 100%\n  piggyfs +#+ .* (\d+)%\n$", story)
        self.assertTrue(ending, story)
        self.assertIn(int(ending[1]), range(55, 70))
        self.assertEqual(list(home.iterdir()), [])


if __name__ == "__main__":
    harness.main()
