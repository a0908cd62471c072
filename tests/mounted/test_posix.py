"""What depends on the kernel and the daemon together. Each change is checked after a remount too,
where the kernel's caches would otherwise answer."""

import contextlib
import errno
import fcntl
import mmap
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import harness
import syscalls
from harness import KIB, MIB
from syscalls import as_user, opened

ALICE, BOB = 1001, 1002
TIB = 1 << 40


class Mounted(harness.Case):
    options = ()

    def setUp(self):
        super().setUp()
        self.vol = self.volume(6)
        self.root = self.vol.mount(*self.options)
        self.file = self.root / "file"

    def before_and_after_remount(self):
        yield
        self.vol.remount(*self.options)
        yield

    @contextlib.contextmanager
    def fails_with(self, code):
        with self.assertRaises(OSError) as caught:
            yield
        self.assertEqual(errno.errorcode[caught.exception.errno], errno.errorcode[code])

    def inodes(self):
        usage = os.statvfs(self.root)
        return usage.f_files - usage.f_ffree


class Names(Mounted):
    def test_a_name_is_any_255_bytes(self):
        names = {bytes(b for b in range(1, 256) if b != ord("/")) + b"x", b"\n", b"-", b"A", b"a"}
        for name in names:
            (self.root / os.fsdecode(name)).write_bytes(name)
        with self.fails_with(errno.ENAMETOOLONG):
            (self.root / ("x" * 256)).touch()
        for _ in self.before_and_after_remount():
            self.assertEqual({os.fsencode(path.name): path.read_bytes()
                              for path in self.root.iterdir()}, {name: name for name in names})

    def test_a_tree_may_be_deeper_than_a_path(self):
        harness.run("mkdir", "-p", "/".join(["directory"] * 1000), cwd=self.root)
        self.vol.remount()
        self.assertEqual(harness.run("find", self.root, "-printf", "x").stdout, "x" * 1001)

    def test_a_listing_has_each_lasting_name_once(self):
        lasting = [f"lasting{i}" for i in range(1500)]
        for name in lasting:
            (self.root / name).touch()
            (self.root / f"doomed-{name}").touch()
        seen = []
        with os.scandir(self.root) as entries:
            for entry in entries:
                if entry.name.startswith("lasting"):
                    other = lasting[-1 - len(seen)]
                    seen.append(entry.name)
                    (self.root / f"doomed-{other}").rename(self.root / other)
                    (self.root / f"new-{other}").touch()
        self.assertEqual(sorted(seen), sorted(lasting))

    def test_an_unlinked_file_lives_while_it_is_open(self):
        with opened(self.file) as fd:
            self.file.unlink()
            os.write(fd, b"still here")
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(os.pread(fd, 99, 0), b"still here")
            self.assertEqual((os.fstat(fd).st_nlink, os.listdir(self.root)), (0, []))
            self.assertEqual(self.inodes(), 2)
        harness.wait_until(lambda: self.inodes() == 1, "the inode to go")

    def test_an_unlinked_open_file_is_gone_after_a_crash(self):
        fd = os.open(self.file, os.O_RDWR | os.O_CREAT)
        self.file.unlink()
        os.write(fd, os.urandom(8 * MIB))
        os.fsync(fd)
        self.vol.kill()
        with contextlib.suppress(OSError):
            os.close(fd)
        self.vol.mount()
        self.assertEqual((self.inodes(), os.listdir(self.root)), (1, []))
        self.vol.unmount()
        self.vol.run("fsck", "-n")
        self.assertLess(harness.tree_bytes(*self.vol.nodes), 8 * MIB)

    def test_inode_numbers_and_nfs_handles_last(self):
        harness.need_root()
        deep, deleted = self.root / "a" / "b", self.root / "deleted"
        deep.mkdir(parents=True)
        self.file.write_text("kept")
        deleted.touch()
        ino = self.file.stat().st_ino
        handles = {path: syscalls.handle_of(path) for path in (deep, self.file, deleted)}
        deleted.unlink()
        self.vol.remount()
        deleted.touch()

        with open(syscalls.open_handle(self.root, handles[self.file])) as file:
            self.assertEqual((file.read(), os.fstat(file.fileno()).st_ino), ("kept", ino))
        fd = syscalls.open_handle(self.root, handles[deep])
        self.addCleanup(os.close, fd)
        self.assertEqual(os.readlink(f"/proc/self/fd/{fd}"), str(deep))
        with self.fails_with(errno.ESTALE):
            syscalls.open_handle(self.root, handles[deleted])

    def test_times_have_nanoseconds_in_any_century(self):
        times = (-10**19 // 3, 10**19 // 3 * 2)
        self.file.touch()
        os.utime(self.file, ns=times)
        for _ in self.before_and_after_remount():
            self.file.read_bytes()
            self.assertEqual((self.file.stat().st_atime_ns, self.file.stat().st_mtime_ns), times)


class Data(Mounted):
    def test_appends_from_several_writers_are_whole(self):
        def append(letter):
            with opened(self.file, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
                for _ in range(300):
                    os.write(fd, letter * 5000 + b"\n")

        letters = [b"a", b"b", b"c", b"d"]
        with ThreadPoolExecutor(4) as writers:
            list(writers.map(append, letters))
        for _ in self.before_and_after_remount():
            self.assertTrue(sorted(self.file.read_bytes().split())
                            == [letter * 5000 for letter in letters for _ in range(300)])

    def test_a_shared_map_is_coherent_and_msync_makes_it_durable(self):
        with opened(self.file) as fd:
            os.ftruncate(fd, MIB + 5)
            with mmap.mmap(fd, 0) as view:
                view[MIB:] = b"map.."
                os.pwrite(fd, b"write", 10)
                self.assertEqual((os.pread(fd, 9, MIB), view[10:15]), (b"map..", b"write"))
                view.flush()
        self.vol.kill()
        self.vol.mount()
        self.assertTrue(self.file.read_bytes() == (bytes(10) + b"write").ljust(MIB, b"\0")
                        + b"map..")

    def test_unsent_pages_of_a_map_are_no_hole(self):
        with opened(self.file) as fd:
            os.ftruncate(fd, 8 * MIB)
            with mmap.mmap(fd, 0) as view:
                view[MIB] = 1
                self.assertEqual(os.lseek(fd, 0, os.SEEK_DATA), MIB)
                view[MIB + 4 * KIB] = 2
                self.assertEqual(os.lseek(fd, MIB, os.SEEK_HOLE), MIB + 8 * KIB)
                with self.fails_with(errno.ENXIO):
                    os.lseek(fd, MIB + 8 * KIB, os.SEEK_DATA)
                self.assertEqual((view[MIB], view[MIB + 4 * KIB]), (1, 2))

    def test_holes_take_no_space_after_a_copy_and_a_repair(self):
        data = os.urandom(4 * MIB)
        with opened(self.file) as fd:
            os.pwrite(fd, data, TIB // 2)
            os.ftruncate(fd, TIB)
            syscalls.fallocate(fd, syscalls.PUNCH_HOLE, TIB // 2, MIB)
        harness.run("cp", self.file, self.root / "copy")
        self.vol.remount()
        self.vol.delete_node(1)
        self.vol.wait_for("healthy")
        self.vol.remount()
        for path in self.root.iterdir():
            with opened(path) as fd:
                self.assertEqual((os.fstat(fd).st_size, os.fstat(fd).st_blocks * 512),
                                 (TIB, 3 * MIB))
                start = os.lseek(fd, 0, os.SEEK_DATA)
                self.assertEqual(os.lseek(fd, start, os.SEEK_HOLE), TIB // 2 + 4 * MIB)
                self.assertTrue(os.pread(fd, 3 * MIB, start) == data[MIB:])
        self.vol.unmount()
        self.assertLess(harness.tree_bytes(*self.vol.nodes), 16 * MIB)

    def test_going_past_the_largest_size_fails_at_once(self):
        with opened(self.file) as fd:
            os.ftruncate(fd, 1 << 60)
            with self.fails_with(errno.EFBIG):
                os.pwrite(fd, b"x", 1 << 60)
            with self.fails_with(errno.EFBIG):
                os.ftruncate(fd, (1 << 60) + 1)

    def test_locks_keep_other_processes_out(self):
        for call in ("flock", "lockf"):
            probe = (f"import fcntl, sys; fcntl.{call}(open(sys.argv[1], 'r+'),"
                     "fcntl.LOCK_EX | fcntl.LOCK_NB)")
            with opened(self.file) as fd:
                getattr(fcntl, call)(fd, fcntl.LOCK_EX)
                refused = harness.run(sys.executable, "-c", probe, self.file, code=1)
                self.assertIn("BlockingIOError", refused.stderr)
            harness.run(sys.executable, "-c", probe, self.file)


class Users(Mounted):
    options = ("allow_other", "suid")

    def setUp(self):
        harness.need_root()
        super().setUp()
        self.root.chmod(0o777)

    def test_a_change_by_another_user_clears_setuid_and_capabilities(self):
        def on_fd(change, flags=os.O_WRONLY):
            with opened(self.file, flags) as fd:
                change(fd)

        capability = bytes([1, 0, 0, 2, 0, 32]) + bytes(14)
        changes = {
            "write": lambda: on_fd(lambda fd: os.write(fd, b"x")),
            "truncate": lambda: os.truncate(self.file, 1),
            "O_TRUNC": lambda: on_fd(os.fstat, os.O_WRONLY | os.O_TRUNC),
            "punch": lambda: on_fd(lambda fd: syscalls.fallocate(fd, syscalls.PUNCH_HOLE, 0, 1)),
        }
        for name, change in changes.items():
            self.file.write_text("program")
            self.file.chmod(0o6777)
            os.setxattr(self.file, "security.capability", capability)
            with as_user(ALICE):
                change()
            self.assertEqual((name, stat.S_IMODE(self.file.stat().st_mode)), (name, 0o777))
            self.assertNotIn("security.capability", os.listxattr(self.file))

    def test_acls_are_inherited_and_enforced(self):
        os.setxattr(self.root, syscalls.DEFAULT_ACL, syscalls.acl(0o770, {ALICE: 4}))
        self.file.write_text("secret")
        os.chown(self.file, 5, 5)
        for _ in self.before_and_after_remount():
            with as_user(ALICE):
                self.assertEqual(self.file.read_text(), "secret")
                with self.fails_with(errno.EACCES):
                    self.file.write_text("changed")
            with as_user(BOB), self.fails_with(errno.EACCES):
                self.file.read_text()
        self.file.chmod(0o600)
        with as_user(ALICE), self.fails_with(errno.EACCES):
            self.file.read_text()

    def test_an_acl_from_outside_the_group_clears_setgid(self):
        self.file.touch()
        for gid, mode in ((ALICE, 0o2750), (BOB, 0o750)):
            os.chown(self.file, ALICE, gid)
            self.file.chmod(0o2755)
            with as_user(ALICE):
                os.setxattr(self.file, syscalls.ACCESS_ACL, syscalls.acl(0o750, {BOB: 5}))
            self.assertEqual(stat.S_IMODE(self.file.stat().st_mode), mode)

    def test_trusted_attributes_are_listed_to_root_alone(self):
        self.file.touch()
        os.setxattr(self.file, "trusted.a", b"1")
        os.setxattr(self.file, "user.b", b"2")
        self.assertEqual(os.listxattr(self.file), ["trusted.a", "user.b"])
        with as_user(ALICE):
            self.assertEqual(os.listxattr(self.file), ["user.b"])


if __name__ == "__main__":
    harness.main()
