"""The host's trouble is not the disks': descriptors, permissions, owners and a paused daemon."""

import os
import resource
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import faults
import harness
from harness import MIB

NOBODY = 65534


class Host(faults.Case):
    def assert_nothing_is_blamed(self, volume):
        status = volume.status()
        self.assertEqual((status["state"], status["repair"]["rebuilt_bytes"]), ("healthy", 0))
        self.assertEqual([node["io_errors"] for node in status["nodes"]], [0] * 6)
        self.assertNotIn("lost node", volume.log())

    def test_few_descriptors_fail_no_read(self):
        volume, sums = self.filled(files=4, size=8 * MIB)
        volume.remount()
        volume.wait_for("healthy")
        resource.prlimit(volume.pid, resource.RLIMIT_NOFILE, (64, 64))
        with ThreadPoolExecutor(4) as readers:
            read = readers.map(lambda name: harness.checksum(volume.dir / name), sums)
        self.assertEqual(list(read), list(sums.values()))
        self.assert_nothing_is_blamed(volume)

    def test_a_spell_with_no_descriptor_is_waited_out(self):
        volume, sums = self.filled()
        volume.remount()
        volume.wait_for("healthy")
        limits = resource.prlimit(volume.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(volume.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        with ThreadPoolExecutor(2) as users:
            reading = users.submit(faults.unreadable, volume.dir, sums)
            writing = users.submit(harness.fill, volume.dir, 2, MIB, "new")
            harness.wait_until(lambda: "Too many open files" in volume.log(), "the cause")
            resource.prlimit(volume.pid, resource.RLIMIT_NOFILE, limits)
            self.assertEqual(reading.result(), set())
            writing.result()
        harness.fsync(volume.dir)
        self.assert_nothing_is_blamed(volume)

    def test_a_paused_daemon_blames_no_disk(self):
        volume = self.volume(6, "--shard-size", "64K")
        volume.mount("deadline=4")
        enough = threading.Event()

        def write():
            while not enough.is_set():
                harness.fill(volume.dir, 1, 2 * MIB)

        with ThreadPoolExecutor(1) as users:
            writing = users.submit(write)
            for _ in range(2):
                time.sleep(0.2)
                os.kill(volume.pid, signal.SIGSTOP)
                time.sleep(4.5)
                os.kill(volume.pid, signal.SIGCONT)
            enough.set()
            writing.result()
        self.assert_nothing_is_blamed(volume)


class Owned(faults.Case):
    """A volume of an ordinary user's."""

    def setUp(self):
        super().setUp()
        harness.need_root()
        self.program = shutil.copy(harness.PIGGYFS, self.scratch)

    def start(self, nodes):
        volume = self.volume(nodes, "--data", 4, "--parity", 2, "--shard-size", "64K")
        self.sums = harness.fill(volume.mount(), 8, 300_000)
        volume.unmount()
        harness.run("chown", "-R", f"{NOBODY}:{NOBODY}", volume.path.parent)
        return volume

    def as_owner(self, volume, command, code=0):
        return harness.run(self.program, command, volume.path, code=code, user=NOBODY, group=NOBODY,
                           extra_groups=[], stdin=subprocess.DEVNULL)

    def test_all_that_root_makes_is_the_owners(self):
        volume = self.start(6)
        volume.delete_node(0)
        blank = self.directory("blank")
        volume.run("node add", blank, blank.with_name("new") / "node")
        harness.fill(volume.mount(), 2, MIB, prefix="root")
        volume.unmount()
        volume.run("scrub")
        made = [path for top in (*volume.nodes, blank, blank.with_name("new"))
                for path in (top, *top.rglob("*"))]
        self.assertEqual([path for path in made if path.stat().st_uid != NOBODY], [])
        self.as_owner(volume, "scrub")
        self.as_owner(volume, "status")

    def test_a_node_that_may_not_be_used_is_named_with_the_cause_and_not_condemned(self):
        volume = self.start(6)
        for mode in 0o000, 0o500:
            with self.subTest(mode=mode):
                volume.nodes[0].chmod(mode)
                self.as_owner(volume, "repair", code=None)
                said = self.as_owner(volume, "status", code=1).stdout
                self.assertIn("Permission denied", said)
                self.assertNotIn("faulty", said)
                volume.nodes[0].chmod(0o700)
                self.as_owner(volume, "repair")
                self.as_owner(volume, "status")

    def test_a_directory_that_cannot_be_listed_is_done_without(self):
        for nodes in 6, 7:
            with self.subTest(nodes=nodes):
                volume = self.start(nodes)
                directory = faults.shards_in(volume.nodes[0])[0].parent
                directory.chmod(0)
                self.assertIn("any 1 more", self.as_owner(volume, "status", code=1).stdout)
                self.assertNotIn("lost node", self.as_owner(volume, "repair").stderr)
                said = self.as_owner(volume, "status").stdout
                self.assertIn("any 2 nodes", said)
                self.assertIn(f"{directory.name}/: Permission denied", said)
                shutil.rmtree(directory)
                self.assert_survives(volume, self.sums, 1, 2)


if __name__ == "__main__":
    harness.main()
