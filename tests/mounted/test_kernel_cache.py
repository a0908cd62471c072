"""The kernel's cache holds nothing that the volume refused, and emptying it traps no daemon."""

import contextlib
import errno
import os
import sys
from pathlib import Path

import harness
from harness import KIB, MIB

OLD = b"o" * (256 * KIB)

# Keeps the daemon taking dirty pages from the kernel, in order to answer lseek.
SEEKER = """
import mmap, os, sys
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
size = 16 << 20
os.ftruncate(fd, size)
pages = mmap.mmap(fd, size)
pages[::4096] = b"x" * (size // 4096)
try:
    os.lseek(fd, 0, os.SEEK_HOLE)
except ConnectionError:
    sys.exit(1)
"""


class Refused(harness.Case):
    def setUp(self):
        super().setUp()
        disk = self.tmpfs(48 * MIB)
        self.pool = self.volume([disk / f"node{i}" for i in range(3)])
        self.fd = os.open(self.pool.mount() / "file", os.O_RDWR | os.O_CREAT)
        self.addCleanup(os.close, self.fd)
        os.write(self.fd, OLD)

    def assert_refusals_leave_nothing(self, error):
        expected, refusals = bytearray(OLD), 0
        for cached in True, False:
            for offset, length in ((0, 100), (4000, 96), (4000, 200), (8192, 4096), (100, 70_000),
                                   (0, len(OLD))):
                os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)
                if cached:
                    os.pread(self.fd, len(OLD), 0)
                try:
                    taken = os.pwrite(self.fd, b"X" * length, offset)
                    expected[offset:offset + taken] = b"X" * taken
                except OSError as refusal:
                    self.assertEqual(refusal.errno, error)
                    refusals += 1
                self.assertTrue(os.pread(self.fd, len(OLD), 0) == expected,
                                f"{length} bytes at {offset}, cached: {cached}")
        self.assertGreater(refusals, 6)

    def test_a_write_to_a_full_volume_cannot_be_read_back(self):
        with open(self.pool.dir / "fill", "wb", buffering=0) as fill:
            for size in MIB, 4 * KIB, 16, 1:
                with contextlib.suppress(OSError):
                    while True:
                        fill.write(b"x" * size)
        self.assert_refusals_leave_nothing(errno.ENOSPC)


class Killed(harness.Case):
    def test_a_daemon_that_is_killed_while_it_takes_dirty_pages_dies(self):
        volume = self.volume(3)
        seeker = self.spawn(sys.executable, "-c", SEEKER, volume.mount() / "mapped")
        tasks = Path(f"/proc/{volume.pid}/task")

        def waits_in_kernel():
            with contextlib.suppress(OSError):
                return any("(pages) D" in (task / "stat").read_text() for task in tasks.iterdir())
            return False

        while not waits_in_kernel():
            if seeker.poll() is not None:
                self.assertEqual(seeker.returncode, 0)
                (volume.dir / "mapped").unlink()
                seeker = self.spawn(sys.executable, "-c", SEEKER, volume.dir / "mapped")
        volume.kill(detach=False)
        harness.wait_until(lambda: seeker.poll() is not None, "the program to be let go")
        volume.mount()
        volume.unmount()


if __name__ == "__main__":
    harness.main()
