"""Slips of the hand, shared disks, and commands that must say what they did and did not reach."""

import os
import re
import shlex
from pathlib import Path

import harness
from harness import KIB, MIB, piggyfs, run


def warnings(done):
    return [line for line in done.stderr.splitlines() if "warning" in line]


def notes(volume, code=0):
    return re.findall(r"^note: .*", volume.run("status", code=code).stdout, re.M)


class Case(harness.Case):
    def assert_warns(self, done, *patterns):
        """There is one warning for each pattern, and no other."""
        self.assertEqual(len(warnings(done)), len(patterns), done.stderr)
        for line, pattern in zip(warnings(done), patterns):
            self.assertRegex(line, pattern)

    def on_disks(self, count, *options, size=32 * MIB):
        """A volume whose nodes have a filesystem each."""
        nodes = [self.tmpfs(size) / "pool" for _ in range(count)]
        return self.volume(nodes, "--shard-size", "64K", *options)

    def leave_bytes(self, point, count):
        usage = os.statvfs(point)
        run("fallocate", "-l", usage.f_bavail * usage.f_frsize - count, point / "filler")

    def leave_inodes(self, point, count):
        usage = os.statvfs(point)
        run("mount", "-o", f"remount,nr_inodes={usage.f_files - usage.f_ffree + count}", point)


class Places(Case):
    def create(self, *nodes):
        return self.volume(nodes, create=False).run("create", *nodes)

    def test_ordinary_use_is_quiet(self):
        self.assert_warns(self.create(*(self.scratch / f"d{i}" / "pool" for i in range(6))),
                          "share a disk.*all 6")
        volume = self.volume([self.loop_disk(16 * MIB).dir / "a" / "b" for _ in range(3)],
                             create=False)
        created = volume.run("create", *volume.nodes)
        self.assert_warns(created)
        self.assertRegex(created.stderr, r"2 data \+ 1 parity on 3 nodes, with .* free of .*\n$")
        self.assertEqual(notes(volume), [])

    def test_a_path_that_misses_its_disk_is_warned_of(self):
        disks = [self.loop_disk(16 * MIB).dir / "pool" for _ in range(3)]
        self.assert_warns(self.create(*(disk.with_name("b") for disk in disks),
                                      self.scratch / "raidz2"), "no disk is mounted.*raidz2")
        volume = self.volume(disks)
        volume.mount()
        typo = self.scratch / "dsik" / "pool"
        self.assert_warns(volume.run("node replace", disks[0], typo), "no disk is mounted.*dsik")
        self.assert_warns(volume.run("node replace", typo, disks[0]))
        self.assert_warns(volume.run("node add", self.directory("unmounted")),
                          "no disk is mounted.*unmounted")

    def test_memory_among_disks_is_warned_of(self):
        disks, memory = [self.loop_disk(16 * MIB).dir for _ in range(2)], self.tmpfs(16 * MIB)
        self.assert_warns(self.create(disks[0] / "a", disks[1] / "a", memory / "a"),
                          f"node {memory}/a is in memory")
        self.assert_warns(piggyfs("create", memory / "v.db", disks[0] / "b", disks[1] / "b"),
                          "volume file.*in memory")

    def test_a_forgotten_or_misplaced_volume_file_is_warned_of(self):
        disks = [self.tmpfs(16 * MIB) for _ in range(3)]
        self.assert_warns(piggyfs("create", *(disk / "pool" for disk in disks)), "left out")
        self.assert_warns(piggyfs("create", self.scratch / "c", *(disk / "c" for disk in disks)))
        self.assert_warns(piggyfs("create", "d9", "d10", "d11", cwd=self.scratch),
                          "left out", "share a disk")
        self.assert_warns(piggyfs("create", disks[0] / "v.db", *(disk / "b" for disk in disks)),
                          f"on the disk of node {disks[0]}/b")

    def test_nothing_goes_inside_another_volume_s_node(self):
        other, volume = self.volume(2), self.volume(2)
        inside, free = other.nodes[0] / "deep" / "er", self.scratch / "free"
        before = sorted(self.scratch.rglob("*"))
        for args in (("create", self.scratch / "v.db", free, inside),
                     ("create", other.nodes[0] / "v.db", free / "a", free / "b"),
                     ("node", "add", volume.path, free, inside),
                     ("node", "replace", volume.path, volume.nodes[0], inside)):
            self.assertIn(f"inside {other.nodes[0]},", piggyfs(*args, code=1).stderr)
        self.assertEqual([path for path in sorted(self.scratch.rglob("*"))
                          if path not in before and path.parent != volume.path.parent], [])

        (self.scratch / "label").write_text("Anyone may have a file of this name.")
        volume.run("node add", free)

    def test_a_place_inside_a_mounted_volume_is_warned_of(self):
        mounted = self.volume(2).mount()
        self.assert_warns(self.create(self.scratch / "a", mounted / "b"),
                          "node .*/b is inside the piggyfs volume")
        self.assert_warns(piggyfs("create", mounted / "v.db", "x", "y", cwd=self.scratch),
                          "volume file .* inside the piggyfs volume", "share a disk")

    def test_a_refusal_leaves_no_directories(self):
        good, kept, bad = self.directory("good"), self.directory("kept"), self.tmpfs(MIB)
        run("mount", "-o", "remount,ro", bad)
        nodes = good / "new" / "a", good / "new" / "b", kept, bad / "pool"
        piggyfs("create", good / "v.db", *nodes, code=1)
        self.assertEqual((os.listdir(good), os.listdir(kept)), ([], []))
        self.volume(2).run("node add", *nodes, code=1)
        self.assertEqual((os.listdir(good), os.listdir(kept)), ([], []))

    def test_swapped_operands_are_pointed_out(self):
        volume, new = self.volume(3), self.scratch / "new"
        self.assertIn("swapped", volume.run("node replace", new, volume.nodes[0], code=1).stderr)
        self.assertFalse(new.exists())


class SharedDisks(Case):
    def image(self, size):
        harness.need_root()
        harness.need_tools("losetup")
        if run("losetup", "--find", code=None).returncode:
            self.skipTest("needs loop devices")
        image = self.directory("image") / "disk.img"
        run("truncate", "-s", size, image)
        return image

    def test_subvolumes_share_a_disk_and_its_room(self):
        harness.need_tools("mkfs.btrfs", "btrfs")
        image, top, apart = self.image(256 * MIB), self.directory("top"), self.directory("apart")
        run("mkfs.btrfs", "-q", image)
        if run("mount", "-o", "loop", image, top, code=None).returncode:
            self.skipTest("needs btrfs in the kernel")
        for name in "abc":
            run("btrfs", "subvolume", "create", top / name)
        run("mount", "--bind", top / "c", apart)

        volume = self.volume([top / "a", top / "b" / "pool", apart / "pool"], create=False)
        self.assert_warns(volume.run("create", *volume.nodes), "share a disk.*all 3")
        usage = os.statvfs(top)
        room = usage.f_bavail * usage.f_frsize * 2 / 3
        self.assertTrue(0.7 * room < volume.status()["available_bytes"] <= room)
        self.assertRegex(notes(volume)[0], "all 3 nodes share a disk")

    def test_partitions_share_a_disk_but_not_its_room(self):
        harness.need_tools("addpart", "mkfs.ext4")
        device = run("losetup", "--find", "--show", "--partscan", self.image(64 * MIB)).stdout
        device, points = device.strip(), [self.directory("part") for _ in range(2)]
        try:
            for number, point in enumerate(points, 1):
                run("addpart", device, number, 2048 + (number - 1) * 61440, 61440)
                if not Path(f"{device}p{number}").exists():
                    self.skipTest("needs partitions to appear in /dev")
                run("mkfs.ext4", "-qF", "-m", "0", f"{device}p{number}")
                run("mount", f"{device}p{number}", point)
        finally:
            run("losetup", "--detach", device)  # It goes when its partitions are unmounted.

        first, second = (point / "pool" for point in points)
        volume = self.volume([first, second], create=False)
        self.assert_warns(volume.run("create", first, second), "share a disk")
        usage = os.statvfs(first)
        self.assertGreater(volume.status()["available_bytes"],
                           0.7 * usage.f_bavail * usage.f_frsize)

        volume.mount()
        self.assertIn("nothing to do", volume.run("status").stdout)
        self.assertRegex(notes(volume)[0], "share a disk")
        self.assert_warns(volume.run("node replace", second, self.loop_disk(32 * MIB).dir / "pool"))
        self.assertEqual(notes(volume), [])
        self.assert_warns(volume.run("node add", second), "share a disk")
        self.assertIn(f"{first} and {second} share a disk", notes(volume)[0])


class Shapes(Case):
    def test_a_shape_that_changes_unasked_is_named(self):
        volume = self.on_disks(6)
        harness.fill(volume.mount(), 2, MIB)
        removed = volume.run("node remove", volume.nodes[0])
        self.assert_warns(removed, r"become 3 data \+ 2 parity")
        self.assertRegex(removed.stderr, r"3 data \+ 2 parity on 5 nodes, with .* free of .*\n$")
        self.assertEqual(notes(volume),
                         ["note:    on 5 nodes, segments are really 3 data + 2 parity"])
        self.assertIn("nothing to do", volume.run("status").stdout)
        self.assert_warns(volume.run("rebalance"))

        recoded = volume.run("recode", "--parity", 3)
        self.assert_warns(recoded, r"becomes 2 data \+ 3 parity")
        self.assertIn("now 2 data + 3 parity on 5 nodes", recoded.stderr)
        self.assertEqual(notes(volume), [])
        self.assert_warns(volume.run("recode", "--data", 3, "--parity", 2, "--code", "pb1"))
        self.assert_warns(volume.run("recode", "--parity", 1), "pb1 has no shape.*becomes rs")

    def test_added_nodes_bring_advice_that_works(self):
        volume = self.on_disks(2)
        harness.fill(volume.mount(), 2, MIB)
        added = volume.run("node add", *(self.tmpfs(32 * MIB) / "pool" for _ in range(4)))
        self.assert_warns(added)
        self.assertIn("now 1 data + 1 parity on 6 nodes", added.stderr)
        advice = re.search("piggyfs (recode .*) would survive 2 lost nodes, not 1, and give more",
                           added.stderr)
        self.assertIn(advice[0], notes(volume)[0])

        before = volume.status()["total_bytes"]
        self.assertNotIn("would", piggyfs(*shlex.split(advice[1])).stderr)
        after = volume.status()
        self.assertEqual((after["code"]["k"], after["tolerance"], notes(volume)), (4, 2, []))
        self.assertGreater(after["total_bytes"], 1.2 * before)

    def test_the_advice_fits_the_number_of_nodes(self):
        for nodes, k, r, wanted in ((5, 4, 1, []), (16, 10, 4, []), (7, 4, 2, [(5, 2)]),
                                    (9, 6, 2, [(6, 3), (7, 2)]), (4, 2, 1, [(2, 2), (3, 1)])):
            volume = self.volume(nodes, "--data", k, "--parity", r)
            advised = re.findall(r"--data (\d+) --parity (\d+)", "".join(notes(volume)))
            self.assertEqual([(int(k), int(r)) for k, r in advised], wanted, (nodes, k, r))


class Aims(Case):
    def narrow(self):
        """2+1 on three nodes, with segments of 1+1 since the first node is away."""
        volume = self.on_disks(3)
        self.disk, self.away = volume.nodes[0].parent, self.directory("away")
        run("mount", "--bind", self.disk, self.away)
        run("umount", self.disk)
        sums = harness.fill(volume.mount("norepair"), 2, MIB)
        volume.unmount()
        return volume, sums

    def test_rebalance_and_recode_fail_while_a_node_is_away(self):
        volume, sums = self.narrow()
        for command in ("rebalance",), ("recode", "--data", 2):
            self.assertRegex(volume.run(*command, code=1).stderr,
                             rf"not yet 2 data \+ 1 parity, since node {volume.nodes[0]} is miss")
        run("mount", "--bind", self.away, self.disk)
        volume.mount("ro")
        self.assertGreater(volume.status()["segments_to_move"], 0)
        self.assertNotIn("rebalance", volume.run("status", code=(0, 1)).stdout)
        volume.unmount()
        self.assertIn("rebalance", volume.run("status").stdout)
        volume.run("rebalance")
        self.assertIn("nothing to do", volume.run("status").stdout)
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_rebalance_fails_without_room_and_is_not_advised(self):
        volume, _ = self.narrow()
        run("mount", "--bind", self.away, self.disk)
        self.leave_bytes(self.disk, 256 * KIB)
        self.assertIn("too few nodes have room", volume.run("rebalance", code=1).stderr)
        self.assertNotIn("rebalance", volume.run("status", code=(0, 1)).stdout)

    def test_rebalance_is_not_advised_for_room_that_a_writer_sets_aside(self):
        volume = self.volume([self.tmpfs(size * MIB) / "pool" for size in (24, 24, 48, 64, 64)])
        harness.fill(volume.mount(), 1, 75 * MIB)
        volume.unmount()
        self.assertIn("too few nodes have room", volume.run("rebalance", code=1).stderr)
        self.assertIn("nothing to do", volume.run("status").stdout)

    def test_rebalance_fails_when_writes_are_refused_and_is_not_advised(self):
        volume, sums = self.narrow()
        run("mount", "--bind", self.away, self.disk)
        volume.mount("norepair")
        self.leave_inodes(self.disk, 1)
        volume.run("rebalance", code=1)
        self.assertNotIn("rebalance", volume.run("status", code=(0, 1)).stdout)
        self.assertEqual(harness.checksums(volume.dir), sums)

    def test_add_fails_if_the_new_node_takes_no_shards(self):
        volume, disk = self.on_disks(3), self.tmpfs(32 * MIB)
        sums = harness.fill(volume.mount(), 2, MIB)
        self.leave_inodes(disk, 5)
        self.assertNotIn("added", volume.run("node add", disk / "pool", code=1).stderr)
        self.assertEqual(harness.checksums(volume.dir), sums)

    def test_add_fails_if_the_new_node_is_full(self):
        volume, disk = self.on_disks(2), self.tmpfs(32 * MIB)
        harness.fill(volume.mount(), 1, MIB)
        self.leave_bytes(disk, 128 * KIB)
        self.assertIn("has no room", volume.run("node add", disk / "pool", code=1).stderr)

    def test_add_and_replace_fail_for_a_member_that_is_missing(self):
        volume, _ = self.narrow()
        node = volume.nodes[0]
        self.assertIn("not mounted", volume.run("node add", node, code=1).stderr)
        self.assertIn("not mounted", volume.run("node replace", node, node, code=1).stderr)


if __name__ == "__main__":
    harness.main()
