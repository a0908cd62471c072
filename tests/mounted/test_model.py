"""Seeded random operations give the same results, and the same trees, on a mount and in a plain
directory, across remounts, crashes and lost nodes. PIGGYFS_SEED=N replays one seed."""

import contextlib
import errno
import hashlib
import mmap
import os
import random
import stat
import unittest
from pathlib import Path

import harness
import syscalls
from harness import KIB

ROOT = os.geteuid() == 0
USERS = (0, 1001, 1002)
NAMES = ("a", "b", "c", "d", "é\n\udcff")
XATTRS = ("user.a", "user.b")
SLOTS = 6
SET_TIMES_BEFORE_NS = 10**18  # So a time that was set can be told from one of the clock.


class Side:
    """One of the two trees, and its open files."""

    def __init__(self, root):
        self.root, self.fds = root, {}

    def close_all(self):
        while self.fds:
            os.close(self.fds.popitem()[1])

    def apply(self, user, name, args):
        args = [self.root / arg if isinstance(arg, Path) else arg for arg in args]
        try:
            with syscalls.as_user(user) if user else contextlib.nullcontext():
                return getattr(self, name)(*args)
        except OSError as error:
            return errno.errorcode[error.errno]

    def fd(self, slot):
        return self.fds.get(slot, 1 << 20)

    mkdir, rmdir, unlink = os.mkdir, os.rmdir, os.unlink
    symlink, truncate, chmod, chown = os.symlink, os.truncate, os.chmod, os.lchown
    setxattr, removexattr = os.setxattr, os.removexattr
    rename = staticmethod(syscalls.rename)

    def link(self, old, new):
        os.link(old, new, follow_symlinks=False)

    def socket(self, path):
        os.mknod(path, stat.S_IFSOCK | 0o666)

    def utime(self, path, time_ns):
        os.utime(path, ns=(time_ns, time_ns), follow_symlinks=False)

    def stat(self, path):
        return attributes(path.lstat())

    def list(self, path):
        return sorted(os.listdir(path))

    def open(self, slot, path, flags, mode):
        fd = os.open(path, os.O_RDWR | flags, mode)
        if slot in self.fds:
            os.close(self.fds[slot])
        self.fds[slot] = fd

    def write(self, slot, offset, length, seed):
        return os.pwrite(self.fd(slot), random.Random(seed).randbytes(length), offset)

    def map_write(self, slot, offset, length, seed):
        size = os.fstat(self.fd(slot)).st_size
        if offset < size:
            with mmap.mmap(self.fd(slot), 0) as view:
                length = min(length, size - offset)
                view[offset:offset + length] = random.Random(seed).randbytes(length)
            os.utime(self.fd(slot))  # When a map changes the time is not specified.

    def read(self, slot, offset, length):
        os.posix_fadvise(self.fd(slot), 0, 0, os.POSIX_FADV_DONTNEED)
        data = os.pread(self.fd(slot), length, offset)
        return len(data), hashlib.sha1(data).hexdigest(), attributes(os.fstat(self.fd(slot)))

    def resize(self, slot, size):
        os.ftruncate(self.fd(slot), size)

    def fallocate(self, slot, mode, offset, length):
        syscalls.fallocate(self.fd(slot), mode, offset, length)
        with contextlib.suppress(PermissionError):
            os.utime(self.fd(slot))  # Nor is whether a call that changes no byte does.

    def copy(self, slot, other, length, offset, other_offset):
        return os.copy_file_range(self.fd(slot), self.fd(other), length, offset, other_offset)

    def fsync(self, slot):
        os.fsync(self.fd(slot))


def attributes(st):
    is_dir = stat.S_ISDIR(st.st_mode)
    return (oct(st.st_mode), st.st_uid, st.st_gid, None if is_dir else (st.st_nlink, st.st_size),
            st.st_mtime_ns if st.st_mtime_ns < SET_TIMES_BEFORE_NS else "now")


def data_by_seeking(path):
    """A checksum of the file, read as cp reads it: holes are taken for zeros."""
    data = bytearray(path.stat().st_size)
    with syscalls.opened(path, os.O_RDONLY) as fd:
        end = 0
        while end < len(data):
            try:
                start = os.lseek(fd, end, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                break
            end = os.lseek(fd, start, os.SEEK_HOLE)
            data[start:end] = os.pread(fd, end - start, start)
    return hashlib.sha1(data).hexdigest()


def paths_below(root):
    return sorted(Path(parent, name).relative_to(root)
                  for parent, dirs, others in os.walk(root) for name in dirs + others)


def describe(root):
    tree, first_names = {}, {}
    for name in paths_below(root):
        path, st = root / name, (root / name).lstat()
        content = (os.readlink(path) if stat.S_ISLNK(st.st_mode) else
                   (harness.checksum(path), data_by_seeking(path)) if stat.S_ISREG(st.st_mode)
                   else None)
        xattrs = {key: os.getxattr(path, key, follow_symlinks=False)
                  for key in os.listxattr(path, follow_symlinks=False)
                  if key.startswith(("user.", "system.posix"))}
        tree[name] = (attributes(st), content, xattrs, first_names.setdefault(st.st_ino, name))
    return tree


def pick_operation(rng, known):
    """(user, method of Side, arguments). Paths are relative, and mostly exist or could."""
    def old():
        return rng.choice(known) if known and rng.random() < 0.9 else Path(rng.choice(NAMES))

    def new():
        near = old()
        return (near if len(near.parts) < 5 and rng.random() < 0.5 else near.parent) \
            / rng.choice(NAMES)

    def size():
        return 1 + rng.randrange(1 << rng.randrange(3, 21))

    def offset():
        return rng.choice((0, size(), size() // (4 * KIB) * 4 * KIB))

    def slot():
        return rng.randrange(SLOTS)

    def mode():
        # Without root, the test has to be able to read all that it makes. The kernel leaves setgid
        # without the group's x bit alone on FUSE, where it has no effect, so that is left out.
        bits = rng.choice((0o777, 0o755, rng.randrange(0o10000))) | (0 if ROOT else 0o700)
        return bits | 0o010 if bits & stat.S_ISGID else bits

    def acl():
        return syscalls.acl(mode() | 0o010, {rng.choice(USERS): rng.randrange(8)}
                            if rng.random() < 0.7 else {})

    table = {
        "open": (12, lambda: (slot(), rng.choice((old, new))(), rng.choice(
            (0, os.O_CREAT, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_CREAT | os.O_APPEND,
             os.O_TRUNC)), mode() | 0o010)),
        "write": (20, lambda: (slot(), offset(), size(), rng.random())),
        "map_write": (3, lambda: (slot(), offset(), size(), rng.random())),
        "read": (10, lambda: (slot(), offset(), size())),
        "resize": (2, lambda: (slot(), offset())),
        "truncate": (2, lambda: (old(), offset())),
        "fallocate": (5, lambda: (slot(), rng.choice(
            (0, syscalls.KEEP_SIZE, syscalls.PUNCH_HOLE, syscalls.ZERO_RANGE,
             syscalls.ZERO_RANGE | syscalls.KEEP_SIZE)), offset(), size())),
        "copy": (3, lambda: (slot(), slot(), size(), offset(), offset())),
        "fsync": (0.3, lambda: (slot(),)),
        "mkdir": (5, lambda: (new(), mode())),
        "rmdir": (4, lambda: (old(),)),
        "unlink": (5, lambda: (old(),)),
        "rename": (10, lambda: (old(), rng.choice((old, new))(), rng.choice((0, 0, 1, 2)))),
        "link": (3, lambda: (old(), new())),
        "symlink": (1, lambda: (rng.choice(NAMES), new())),
        "socket": (0.5, lambda: (new(),)),
        "chmod": (3, lambda: (old(), mode())),
        "chown": (2 * ROOT, lambda: (old(), rng.choice(USERS), rng.choice(USERS))),
        "utime": (3, lambda: (old(), rng.randrange(-SET_TIMES_BEFORE_NS, SET_TIMES_BEFORE_NS))),
        "setxattr": (5, lambda: rng.choice((
            (old(), rng.choice(XATTRS), rng.randbytes(rng.randrange(200)), rng.randrange(3)),
            (old(), rng.choice((syscalls.ACCESS_ACL, syscalls.DEFAULT_ACL)), acl())))),
        "removexattr": (2, lambda: (old(), rng.choice(XATTRS + (syscalls.ACCESS_ACL,)))),
        "stat": (5, lambda: (old(),)),
        "list": (3, lambda: (old().parent,)),
    }
    name, = rng.choices(list(table), [weight for weight, _ in table.values()])
    user = rng.choice(USERS) if ROOT and rng.random() < 0.3 else 0
    return user, name, table[name][1]()


class Model(harness.Case):
    maxDiff = None

    def need_a_capable_model(self):
        probe = self.directory("probe") / "file"
        try:
            with syscalls.opened(probe) as fd:
                syscalls.fallocate(fd, syscalls.ZERO_RANGE, 0, 1)
            os.setxattr(probe, XATTRS[0], b"")
            os.setxattr(probe, syscalls.ACCESS_ACL, syscalls.acl(0o644, {USERS[1]: 4}))
        except OSError as error:
            raise unittest.SkipTest(f"needs TMPDIR on a filesystem like ext4: {error}")

    def upset(self, rng, volume, options):
        choice = rng.choice(("remount", "crash", "lose", "lose two"))
        if choice == "crash":
            harness.fsync(volume.dir)
            volume.kill()
        else:
            volume.wait_for("healthy")
            volume.unmount()
        volume.mount(*options)
        if choice.startswith("lose"):
            volume.delete_node(*rng.sample(range(6), 1 + (choice == "lose two")))

    def run_seed(self, seed, rounds):
        rng, options = random.Random(seed), ["allow_other"] if ROOT else []
        volume = self.volume(6, "--shard-size", "256K")
        model, mount = Side(self.directory("model")), Side(volume.mount(*options))
        for side in (model, mount):
            side.root.chmod(0o777)
            self.addCleanup(side.close_all)
        worked = set()
        for step in range(rounds * 500):
            if step % 10 == 0:
                known = paths_below(model.root)
            operation = pick_operation(rng, known)
            want = model.apply(*operation)
            self.assertEqual(mount.apply(*operation), want, f"seed {seed}, {step}: {operation}")
            if not isinstance(want, str):
                worked.add(operation[1])
            if step % 500 == 499:
                model.close_all()
                mount.close_all()
                self.upset(rng, volume, options)
                self.assertEqual(describe(mount.root), describe(model.root), f"seed {seed}, {step}")
        self.assertGreaterEqual(len(worked), 22, f"only {worked} ever succeeded")
        volume.wait_for("healthy")
        volume.unmount()
        volume.run("fsck", "-n", "--deep")
        harness.run("rm", "-rf", model.root, *volume.nodes)

    def test_a_mount_and_a_directory_agree(self):
        self.need_a_capable_model()
        asked = os.environ.get("PIGGYFS_SEED")
        seeds = harness.sized([1, 2], random.sample(range(1 << 30), 10))
        for seed in [int(asked)] if asked else seeds:
            print(f"PIGGYFS_SEED={seed}", flush=True)
            self.run_seed(seed, harness.sized(8, 40))


if __name__ == "__main__":
    harness.main()
