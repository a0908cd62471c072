"""While every disk is silent, programs wait, can be interrupted, and hold up nobody else."""

import contextlib
import mmap
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import faults
import harness
from harness import MIB

# Calls fsync through libc, since Python would hide an EINTR by calling it again.
SYNCER = """
import ctypes, os, signal, sys
signal.signal(signal.SIGALRM, lambda *_: None)
signal.signal(signal.SIGINT, lambda *_: None)
libc = ctypes.CDLL(None, use_errno=True)
fd = os.open(sys.argv[1], os.O_RDONLY)
print(flush=True)
os._exit(ctypes.get_errno() if libc.fsync(fd) else 0)
"""

# Fills a hole until it has to wait. What was not counted as written must still read as a hole.
WRITER = """
import ctypes, errno, os, signal, sys
signal.signal(signal.SIGINT, lambda *_: None)
libc = ctypes.CDLL(None, use_errno=True)
fd = os.open(sys.argv[1], os.O_RDWR)
block, written = b"x" * (1 << 20), 0
print(flush=True)
while (count := libc.write(fd, block, len(block))) > 0:
    written += count
assert ctypes.get_errno() == errno.EINTR
assert os.pread(fd, len(block), written) == bytes(len(block))
os._exit(0)
"""

CROWD = """
import os, sys, threading
for name in os.listdir(sys.argv[1]):
    fd = os.open(os.path.join(sys.argv[1], name), os.O_RDONLY)
    threading.Thread(target=os.fsync, args=[fd]).start()
print(flush=True)
"""

EINTR, EIO = 4, 5


class Silent(harness.Case):
    def setUp(self):
        super().setUp()
        harness.need_fuse()
        point = self.directory("moody")
        self.spawn(harness.BUILD / "tests/mounted/moody_disk", point, cwd=self.directory("store"))
        harness.wait_until(lambda: harness.is_mounted(point), "the disk")
        self.pool = self.volume([point / f"node{i}" for i in range(3)])
        self.sums = harness.fill(self.pool.mount(), 2, 2 * MIB)
        self.pool.unmount()
        # The leak check at exit stops every thread, and so would wait for the hung ones.
        self.pool.mount("deadline=1", "relatime",
                        env={"ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"})
        self.pool.wait_for("healthy")
        self.file = self.pool.dir / "file0"

    def silence(self):
        """Leaves a change that cannot be committed, and returns once the daemon knows why."""
        (self.scratch / "hung").touch()
        self.file.chmod(0o600)
        self.pool.wait_for(lambda status: all(node["state"] != "ok" for node in status["nodes"]))

    def wake(self):
        (self.scratch / "hung").unlink()

    def blocked(self, child):
        wchan = Path(f"/proc/{child.pid}/wchan")
        harness.wait_until(lambda: child.poll() is not None or any(
            word in wchan.read_text() for word in ("request", "fuse", "folio", "page")),
            "a call to block")
        self.assertIsNone(child.poll())
        return child

    def empty_files(self, count):
        """One for each call that is to wait: the kernel queues the calls on one file itself."""
        (self.pool.dir / "empty").mkdir()
        paths = [self.pool.dir / "empty" / str(number) for number in range(count)]
        for path in paths:
            path.touch()
        return paths

    def python(self, script, path):
        child = self.spawn(sys.executable, "-c", script, path, stdout=subprocess.PIPE)
        child.stdout.readline()
        return child

    def syncer(self, path):
        return self.blocked(self.python(SYNCER, path))

    def exit_code(self, child):
        return child.wait(30 * harness.PATIENCE)

    def test_only_a_signal_that_is_meant_to_end_a_program_ends_its_wait(self):
        sparse, *paths = self.empty_files(5)
        os.truncate(sparse, harness.GIB)
        self.silence()
        patient, interrupted, terminated, killed = map(self.syncer, paths)
        reader = self.blocked(self.spawn("cat", self.file, stdout=subprocess.DEVNULL))
        direct = self.blocked(self.spawn("dd", f"if={self.pool.dir}/file1", "of=/dev/null",
                                         "iflag=direct", "bs=1M", "status=none"))
        for child in patient, terminated, killed:
            child.send_signal(signal.SIGALRM)  # The kernel tells of the first signal alone.

        interrupted.send_signal(signal.SIGINT)
        self.assertEqual(self.exit_code(interrupted), EINTR)
        for child, number in ((terminated, signal.SIGTERM), (killed, signal.SIGKILL),
                              (reader, signal.SIGINT), (direct, signal.SIGKILL)):
            child.send_signal(number)
            self.assertEqual(self.exit_code(child), -number)

        writer = self.python(WRITER, sparse)
        harness.wait_until(lambda: writer.send_signal(signal.SIGINT) or writer.poll() is not None,
                           "the writer to wait, and be interrupted")
        self.assertEqual(writer.returncode, 0)

        self.assertIsNone(patient.poll())
        self.wake()
        self.assertEqual(self.exit_code(patient), 0)
        self.assertEqual(faults.unreadable(self.pool.dir, self.sums), set())
        self.pool.unmount()

    def test_a_crowd_of_waiting_calls_holds_up_no_look(self):
        paths = self.empty_files(300)
        self.silence()
        crowd = self.python(CROWD, paths[0].parent)
        harness.wait_until(lambda: len(os.listdir(f"/proc/{self.pool.pid}/task")) > 300, "a crowd")
        self.assertIn("file1", harness.run("ls", "-l", self.pool.dir, timeout=30).stdout)
        harness.run("stat", "-f", self.pool.dir, timeout=30)
        self.assertEqual(self.pool.status()["pid"], self.pool.pid)
        crowd.kill()
        self.exit_code(crowd)
        self.wake()
        self.pool.wait_for("healthy")
        self.pool.unmount()

    def test_sigterm_ends_the_waits_and_the_daemon(self):
        self.silence()
        syncer = self.syncer(self.file)
        os.kill(self.pool.pid, signal.SIGTERM)
        self.assertEqual(self.exit_code(syncer), EIO)
        harness.wait_until(lambda: "not closed cleanly" in self.pool.log(), "the end")
        self.wake()
        self.pool.wait_exit(1)
        self.assertEqual(harness.checksums(self.pool.mount()), self.sums)

    def test_sigterm_keeps_dirty_pages_if_the_disks_wake_soon(self):
        self.pool.remount("deadline=2")
        data = os.urandom(2 * MIB)
        fd = os.open(self.file, os.O_RDWR)
        with mmap.mmap(fd, len(data)) as pages:
            self.assertFalse(pages[:] == data)  # Reads them in, while that is possible.
            self.silence()
            pages[:] = data
            os.kill(self.pool.pid, signal.SIGTERM)
            time.sleep(1.5)  # The fault: longer than the daemon stays when nothing waits.
            self.wake()
            self.pool.wait_exit()
        with contextlib.suppress(OSError):
            os.close(fd)
        self.assertTrue((self.pool.mount() / "file0").read_bytes() == data)


if __name__ == "__main__":
    harness.main()
