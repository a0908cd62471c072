"""What a small write costs in requests, who clears setuid for that, and the option `writeback`."""

import errno
import mmap
import os
import re
import stat
from pathlib import Path

import harness
import syscalls
from harness import KIB, MIB
from syscalls import as_user, opened

ALICE, BOB = 1001, 1002
WRITES = 2000
CAPABILITY = bytes([1, 0, 0, 2, 0, 32]) + bytes(14)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def version_in(text):
    return tuple(map(int, re.search(r"(\d+)\.(\d+)", text).groups()))


class Mounted(harness.Case):
    options = ()

    def setUp(self):
        super().setUp()
        self.vol = self.volume(3)
        self.file = self.vol.mount(*self.options) / "file"

    def answers_to_small_writes(self):
        """Each answer is a system call that writes. Commits add a few."""
        with opened(self.file) as fd:
            before = self.vol.io()["syscw"]
            for _ in range(WRITES):
                os.write(fd, b"tiny")
            answers = self.vol.io()["syscw"] - before
        self.vol.remount(*self.options)
        self.assertEqual(self.file.read_bytes(), b"tiny" * WRITES)
        return answers


class Requests(Mounted):
    def test_a_write_is_one_request(self):
        libfuse = harness.run("fusermount3", "--version").stdout
        if version_in(os.uname().release) < (5, 11) or version_in(libfuse) < (3, 14):
            self.skipTest("this needs Linux 5.11 and libfuse 3.14")
        self.assertLess(self.answers_to_small_writes(), 1.5 * WRITES)


class Setuid(Mounted):
    options = ("allow_other", "suid")

    def setUp(self):
        harness.need_root()
        super().setUp()
        self.source = self.file.with_name("source")
        self.source.write_text("other")

    def program(self, mode):
        self.file.write_bytes(bytes(4 * KIB))
        os.chown(self.file, BOB, BOB)
        self.file.chmod(mode)

    def change(self, how):
        with opened(self.file, os.O_WRONLY | (os.O_DIRECT if how == "direct" else 0)) as fd:
            if how in ("write", "direct"):
                os.write(fd, mmap.mmap(-1, 4 * KIB))
            elif how == "truncate":
                os.ftruncate(fd, 1)
            elif how == "allocate":
                syscalls.fallocate(fd, 0, 0, MIB)
            else:
                with opened(self.source, os.O_RDONLY) as source:
                    os.copy_file_range(source, fd, 5)

    def test_a_user_clears_the_bits_and_root_keeps_them(self):
        for how in "write", "direct", "truncate", "allocate", "copy":
            with self.subTest(how):
                self.program(0o6777)
                self.change(how)
                self.assertEqual(mode_of(self.file), 0o6777)
                with as_user(ALICE):
                    self.change(how)
                self.assertEqual(mode_of(self.file), 0o777)
        self.vol.remount(*self.options)
        self.assertEqual(mode_of(self.file), 0o777)

    def test_what_is_granted_between_two_writes_goes_with_the_second(self):
        self.program(0o777)
        with opened(self.file, os.O_WRONLY) as fd:
            for grant in (lambda: None, lambda: self.file.chmod(0o4777),
                          lambda: os.setxattr(self.file, "security.capability", CAPABILITY)):
                grant()
                with as_user(ALICE):
                    os.write(fd, b"x")
                self.assertEqual((mode_of(self.file), os.listxattr(self.file)), (0o777, []))

    def test_a_new_owner_clears_them_but_not_on_a_directory(self):
        self.program(0o6755)
        os.chown(self.file, ALICE, -1)
        self.assertEqual(mode_of(self.file), 0o755)
        self.vol.dir.chmod(0o2755)
        os.chown(self.vol.dir, -1, ALICE)
        self.assertEqual(mode_of(self.vol.dir), 0o2755)

    def test_setgid_stays_on_a_file_that_the_group_cannot_run(self):
        self.program(0o2666)
        with as_user(BOB):
            self.change("write")
        self.assertEqual(mode_of(self.file), 0o2666)


class SetuidWithWriteback(Setuid):
    options = (*Setuid.options, "writeback")


class Writeback(Mounted):
    options = ("writeback",)

    def test_small_writes_are_gathered_by_the_kernel(self):
        self.assertLess(self.answers_to_small_writes(), WRITES / 4)

    def test_what_was_synced_survives_a_kill(self):
        self.file.write_bytes(b"o" * 10_000)
        self.vol.remount(*self.options)
        with opened(self.file, os.O_WRONLY) as fd:
            os.pwrite(fd, b"new", 5000)  # The kernel has to read the rest of that page.
        with opened(self.file, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"end")
            os.fsync(fd)
        self.vol.kill()
        self.vol.mount()
        self.assertEqual(self.file.read_bytes(), b"o" * 5000 + b"new" + b"o" * 4997 + b"end")

    def test_times_are_stored_as_they_were_shown(self):
        copy, mapped = self.file.with_name("copy"), self.file.with_name("mapped")
        self.file.write_bytes(bytes(100 * KIB))
        with opened(copy) as fd:
            os.write(fd, b"data")
            os.utime(fd, ns=(1, 2))
        mapped.write_bytes(bytes(4 * KIB))
        os.utime(mapped, ns=(1, 2))
        with opened(mapped) as fd, mmap.mmap(fd, 4 * KIB) as pages:
            pages[0] = 1

        def times():
            return [(st.st_mtime_ns, st.st_ctime_ns, st.st_size)
                    for st in map(Path.stat, (self.file, copy, mapped))]

        shown = times()
        self.assertEqual(shown[1][0], 2)
        self.assertGreater(shown[2][0], 2)
        self.vol.remount()
        self.assertEqual(times(), shown)

    def test_bytes_that_the_kernel_holds_are_no_hole(self):
        with opened(self.file) as fd:
            os.write(fd, b"data")
            self.assertEqual((os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 0, os.SEEK_HOLE)), (0, 4))

    def test_a_full_volume_is_reported_by_fsync_and_by_close(self):
        disk = self.tmpfs(48 * MIB)
        root = self.volume([disk / f"node{i}" for i in range(3)]).mount("writeback")
        synced, closed = (os.open(root / name, os.O_WRONLY | os.O_CREAT) for name in "ab")
        self.addCleanup(os.close, synced)
        for fd, finish in (synced, os.fsync), (closed, os.close):
            self.assertEqual(os.write(fd, bytes(48 * MIB)), 48 * MIB)
            with self.assertRaises(OSError) as refused:
                finish(fd)
            self.assertEqual(refused.exception.errno, errno.ENOSPC)


if __name__ == "__main__":
    harness.main()
