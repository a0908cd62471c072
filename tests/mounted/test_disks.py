"""Disks as they really behave: unequal, unmounted, blank, swapped, late, copied and dead."""

import errno
import itertools
import os
import time

import harness
from harness import MIB, sized
from workload import verify


def states(status):
    return [node["state"] for node in status["nodes"]]


class Unequal(harness.Case):
    def test_all_are_used_and_any_two_can_go_when_they_are_full(self):
        scale = sized(4, 1)
        disks = [self.tmpfs(size * MIB // scale) for size in (256, 256, 512, 512, 1024, 1024)]
        volume = self.volume([disk / "node" for disk in disks], "--parity", 2, "--shard-size",
                             4 * MIB // scale)
        space = os.statvfs(volume.mount())
        promised, sums = space.f_bavail * space.f_frsize, {}
        with self.assertRaises(OSError) as full:
            for name in (f"file{i}" for i in itertools.count()):
                sums[name] = harness.write_random(volume.dir / name, 4 * MIB, seed=name)
        self.assertEqual(full.exception.errno, errno.ENOSPC)
        held = harness.tree_bytes(volume.dir)
        print(f"df promised {promised // MIB} MiB, and they held {held // MIB} MiB", flush=True)
        self.assertGreaterEqual(held, 1300 * MIB // scale)
        self.assertAlmostEqual(held / promised, 1, delta=0.05)
        volume.unmount()

        for pair in sized([(1, 2), (4, 5)], itertools.combinations(range(6), 2)):
            with self.subTest(away=pair), volume.nodes_away(*pair):
                verify(volume.mount("ro"), sums)
                volume.unmount()


class LoopDisks(harness.Case):
    """Each node is a directory on an ext4 disk of its own."""

    inside = "pool"

    def start(self, count=4, *options):
        self.disks = [self.loop_disk(96 * MIB) for _ in range(count)]
        volume = self.volume([disk.dir / self.inside for disk in self.disks], "--data", 2,
                             "--shard-size", "256K")
        self.sums = harness.fill(volume.mount(*options), 4, 2 * MIB)
        return volume

    def assert_only_caught_up(self, volume):
        status = volume.wait_for("healthy")
        self.assertEqual(status["tolerance"], 2)
        self.assertLess(status["repair"]["rebuilt_bytes"], MIB // 2)
        verify(volume.dir, self.sums)

    def assert_readable_without(self, volume, *indexes):
        volume.unmount()
        for index in indexes:
            self.disks[index].unmount()
        verify(volume.mount("ro"), self.sums)

    def test_an_empty_mount_point_is_never_written_to_and_a_blank_disk_there_is_rebuilt(self):
        volume = self.start()
        disk = self.disks[0]
        volume.unmount()
        disk.unmount()
        self.sums.update(harness.fill(volume.mount(), 2, MIB, prefix="later"))
        self.assertIn(str(disk.dir), volume.run("repair", code=1).stderr)
        self.assertIn("node replace", volume.run("status", code=1).stdout)
        volume.unmount()
        volume.run("fsck", "-y", code=4)
        self.assertEqual(states(volume.status()), ["missing", "ok", "ok", "ok"])
        self.assertEqual(os.listdir(disk.dir), [])

        volume.mount()
        disk.format()
        disk.mount()
        self.assertGreater(volume.wait_for("healthy")["repair"]["rebuilt_bytes"], 3 * MIB)
        self.assert_readable_without(volume, 1, 2)

    def test_a_disk_pulled_from_under_the_mount_leaves_its_mount_point_alone(self):
        volume = self.start()
        self.disks[0].unmount(lazy=True)
        self.sums.update(harness.fill(volume.dir, 2, MIB, prefix="later"))
        self.assertEqual(states(volume.status())[0], "missing")
        time.sleep(4)  # Longer than a deleted node takes to be made again.
        self.assertEqual(os.listdir(self.disks[0].dir), [])
        self.disks[0].mount()
        self.assert_only_caught_up(volume)

    def test_disks_that_swap_mount_points_are_known_by_their_labels(self):
        volume = self.start()
        volume.unmount()
        points = [disk.dir for disk in self.disks]
        for disk in self.disks:
            disk.unmount()
        for disk, point in zip(self.disks, points[1:] + points[:1]):
            disk.mount(point)
        self.assertEqual(volume.status()["state"], "healthy")
        volume.mount()
        self.assert_only_caught_up(volume)

        volume.delete_node(2)
        volume.wait_for("healthy")
        self.assert_readable_without(volume, 0, 3)

    def test_disks_that_appear_after_the_mount_only_catch_up(self):
        volume = self.start()
        volume.unmount()
        first, second = self.disks[:2]
        points = first.dir, second.dir
        first.unmount()
        second.unmount()
        self.sums.update(harness.fill(volume.mount(), 1, 1000, prefix="early"))
        self.assertEqual(states(volume.status()), ["missing", "missing", "ok", "ok"])
        first.mount(points[1])
        second.mount(points[0])
        volume.wait_for(lambda status: "missing" not in states(status))
        self.assert_only_caught_up(volume)
        self.assert_readable_without(volume, 2, 3)

    def test_a_copy_of_a_node_counts_once(self):
        volume = self.start()
        volume.unmount()
        self.disks[0].unmount()
        self.disks[1].unmount()
        harness.run("cp", self.disks[0].image, self.disks[1].image)
        self.disks[0].mount()
        self.disks[1].mount()
        copy = harness.checksums(volume.nodes[1])
        verify(volume.mount(), self.sums)
        status = volume.status()
        self.assertEqual((states(status), status["tolerance"]), (["ok", "missing", "ok", "ok"], 1))
        volume.unmount()
        self.assertEqual(harness.checksums(volume.nodes[1]), copy)
        volume.delete_file()
        self.assertIn("--force", volume.run("recover", *volume.nodes[:3], code=1).stderr)

    def test_spare_room_takes_the_shards_of_a_disk_that_stays_away(self):
        volume = self.start(5, "spare_after=0")
        self.disks[0].unmount(lazy=True)
        self.assertEqual(volume.status()["tolerance"], 1)
        time.sleep(3)
        self.assertEqual(volume.status()["tolerance"], 1)
        volume.remount("spare_after=1")
        volume.wait_for(lambda status: status["tolerance"] == 2)
        self.assertEqual(os.listdir(self.disks[0].dir), [])
        self.assert_readable_without(volume, 1, 2)


class WholeDisks(LoopDisks):
    """The node is the mount point itself, which is still there when its disk is not."""

    inside = "."
    test_a_copy_of_a_node_counts_once = None
    test_disks_that_swap_mount_points_are_known_by_their_labels = None
    test_spare_room_takes_the_shards_of_a_disk_that_stays_away = None


if __name__ == "__main__":
    harness.main()
