"""A node that hangs: it lies on a second piggyfs, whose daemon is stopped, or on moody_disk."""

import contextlib
import os
import signal
import time

import faults
import harness

# Calls that are timed get the default deadline, which is long beside what a busy machine adds. The
# full run also keeps to what the manual promises of it.
DEADLINE_S = 8
LIMIT_S = harness.sized(2 * DEADLINE_S - 0.1, 10)
UNTIMED = harness.sized(["deadline=3"], [])


def mount(volume, *options, timed=False):
    # The leak check at exit stops every thread, and so would wait for the hung one.
    volume.mount(*([] if timed else UNTIMED), *options,
                 env={"ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"})
    volume.wait_for("healthy")


class Hung(faults.Case):
    def hang(self, timed=False):
        self.under = self.volume(2)
        nodes = [self.under.mount() / "node", *(self.directory("node") for _ in range(5))]
        self.over, self.sums = self.filled(nodes)
        self.over.unmount()
        mount(self.over, timed=timed)
        self.sums["unsynced"] = harness.write_random(self.over.dir / "unsynced", 100_000)
        os.kill(self.under.pid, signal.SIGSTOP)

    def timed(self, work):
        began = time.monotonic()
        work()
        return time.monotonic() - began

    def read(self):
        self.assertEqual(faults.unreadable(self.over.dir, self.sums), set())

    def fsync(self):
        self.sums.update(harness.fill(self.over.dir, 2, 1_200_000, prefix="new"))

    def status(self):
        self.assertEqual(self.over.status()["nodes"][0]["state"], "missing")

    def unmount(self):
        harness.piggyfs("unmount", self.over.dir)

    def check(self, first):
        """The first call waits out one deadline, and the others none."""
        self.hang(timed=True)
        calls = [first] + [call for call in (self.read, self.fsync, self.status, self.unmount)
                           if first not in (call, self.unmount)]
        waits = {call.__name__: round(self.timed(call), 1) for call in calls}
        print(f"seconds with a hung node: {waits}", flush=True)
        self.assertLessEqual(waits.pop(first.__name__), LIMIT_S)
        self.assertLess(max(waits.values(), default=0), DEADLINE_S)

        os.kill(self.under.pid, signal.SIGCONT)
        self.over.wait_exit()  # The kernel keeps a process until its direct reads have ended.
        self.over.mount()
        self.over.wait_for("healthy")
        self.over.unmount()
        self.assert_whole(self.over, self.sums)
        self.under.unmount()

    def test_a_read_waits_once(self):
        self.check(self.read)

    def test_fsync_waits_once(self):
        self.check(self.fsync)

    def test_status_waits_once(self):
        self.check(self.status)

    def test_unmount_waits_once(self):
        self.check(self.unmount)

    def test_a_node_that_wakes_is_used_again(self):
        self.hang()
        self.fsync()
        os.kill(self.under.pid, signal.SIGCONT)
        self.over.wait_for("healthy")
        self.over.unmount()
        self.assert_whole(self.over, self.sums)
        self.under.unmount()


class Moody(faults.Case):
    """Each mood lasts until the calls have returned, so one that waits for it never does."""

    def setUp(self):
        super().setUp()
        harness.need_fuse()
        self.store, point = self.directory("store"), self.directory("moody")
        self.spawn(harness.BUILD / "tests/mounted/moody_disk", point, cwd=self.store)
        harness.wait_until(lambda: harness.is_mounted(point), "the disk")
        self.node = point / "node"
        self.over, self.sums = self.filled([self.node, *(self.directory("node") for _ in range(5))])
        self.over.unmount()

    @contextlib.contextmanager
    def mood(self, name):
        (self.scratch / name).touch()
        try:
            yield
        finally:
            (self.scratch / name).unlink()
        self.over.wait_exit()

    def state(self):
        return self.over.status()["nodes"][0]["state"]

    def test_hooks_run_and_a_signal_unmounts_though_close_hangs(self):
        hook = self.scratch / "hook"
        hook.write_text('#!/bin/sh\ntouch "$0.$1"\n')
        hook.chmod(0o755)
        mount(self.over, f"on_event={hook}")
        self.assertEqual(faults.unreadable(self.over.dir, self.sums), set())
        with self.mood("hung"):
            harness.wait_until(hook.with_suffix(".node_lost").exists, "the hook")
            os.kill(self.over.pid, signal.SIGTERM)
            harness.wait_until(lambda: self.over.log().endswith("is unmounted\n"), "the end")

    def test_a_node_is_removed_by_another_spelling(self):
        mount(self.over)
        with self.mood("hung"):
            link = self.scratch / "link"
            link.symlink_to(self.node)
            refusal = self.over.run("node remove", link, code=None)
            self.assertNotEqual(refusal.returncode, 0)
            self.assertIn("does not answer", refusal.stderr)
            self.over.run("node remove", f"{self.node.parent}/./node/")
            self.assertEqual(len(self.over.status()["nodes"]), 5)
            harness.piggyfs("unmount", self.over.dir)

    def test_a_disk_that_hangs_only_on_reads_has_each_hang_counted(self):
        mount(self.over)
        with self.mood("hung-reads"):
            self.assertEqual(faults.unreadable(self.over.dir, self.sums), set())
            self.assertEqual(self.state(), "missing")
            self.over.wait_for(lambda status: status["nodes"][0]["io_errors"] > 1)
            harness.piggyfs("unmount", self.over.dir)

    def test_status_and_unmount_do_not_wait_for_a_long_listing(self):
        mount(self.over)
        crowd = self.store / "node/shards/ff"
        crowd.mkdir(exist_ok=True)
        for number in range(15000 * harness.PATIENCE):  # Longer than any command is given.
            (crowd / str(number)).touch()
        with self.mood("slow"):
            (self.store / "node/label").unlink()
            for _ in range(3):
                self.assertEqual(self.state(), "missing")
            for node in self.over.nodes[1:3]:
                (node / "label").unlink()
            self.assertEqual(self.over.status()["state"], "failed")
            harness.piggyfs("unmount", self.over.dir)


if __name__ == "__main__":
    harness.main()
