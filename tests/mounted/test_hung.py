"""A node that hangs: it lies on a second piggyfs, whose daemon is stopped."""

import os
import signal
import time

import faults
import harness

# The full run keeps to the default deadline, and to what the manual promises of it.
OPTIONS, LIMIT_S = harness.sized((["deadline=3"], 5.9), ([], 10))


class Hung(faults.Case):
    def hang(self):
        self.under = self.volume(2)
        nodes = [self.under.mount() / "node", *(self.directory("node") for _ in range(5))]
        self.over, self.sums = self.filled(nodes)
        self.over.unmount()
        # The leak check at exit stops every thread, and so would wait for the hung one.
        self.over.mount(*OPTIONS,
                        env={"ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"})
        self.over.wait_for("healthy")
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
        self.hang()
        calls = [first] + [call for call in (self.read, self.fsync, self.status, self.unmount)
                           if first not in (call, self.unmount)]
        waits = {call.__name__: round(self.timed(call), 1) for call in calls}
        print(f"seconds with a hung node: {waits}", flush=True)
        self.assertLessEqual(waits.pop(first.__name__), LIMIT_S)
        self.assertLess(max(waits.values(), default=0), harness.sized(3, 8))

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


if __name__ == "__main__":
    harness.main()
