"""Snapshots as a user meets them: the commands, and what .snapshots shows and refuses."""

import errno
import json
import os
import subprocess
import time

import faults
import harness
import snapshots
import syscalls
from harness import KIB, MIB
from snapshots import frozen, names, picture
from syscalls import as_user, opened

ALICE, BOB = 1001, 1002


class Directory(snapshots.Case):
    def test_snapshots_keep_the_tree_as_it_was(self):
        volume = self.volume(3, "--shard-size", "64K")
        pictures = self.with_history(volume)
        self.assert_shows(volume, pictures)
        self.assertNotIn(".snapshots", os.listdir(volume.dir))
        self.assert_keeps(volume, pictures)

    def test_names_come_and_go_at_once(self):
        volume = self.volume(3)
        top = volume.mount()
        for text in "first", "second":
            self.assertEqual(os.listdir(top / ".snapshots"), [])
            self.assertFalse(frozen(volume, "a").exists())
            with open(top / "file", "w", buffering=1) as file:
                print(text, file=file)  # Neither synced nor closed.
                volume.run("snapshot create", "a")
            self.assertEqual(os.listdir(top / ".snapshots"), ["a"])
            self.assertEqual((frozen(volume, "a") / "file").read_text(), text + "\n")
            volume.run("snapshot delete", "a")
        self.assertFalse((frozen(volume, "a") / "file").exists())

    def test_writes_that_the_kernel_holds_back_are_fetched_first(self):
        volume = self.volume(3)
        writer = self.spawn("tee", volume.mount("writeback") / "file", stdin=subprocess.PIPE,
                            stdout=subprocess.DEVNULL, bufsize=0)

        def is_taken(size):  # The kernel need not wait for the daemon, so one may be missed.
            writer.stdin.write(b"x")
            harness.wait_until(lambda: os.listdir(volume.dir) and
                               (volume.dir / "file").stat().st_size == size, "the write")
            volume.run("snapshot create", size)
            return (frozen(volume, str(size)) / "file").read_bytes() == b"x" * size

        self.assertTrue(any(is_taken(size) for size in range(1, 20)))

    def test_each_version_has_its_own_inode_number_which_links_share(self):
        volume = self.volume(3)
        self.with_history(volume)
        trees = [volume.dir, frozen(volume, "old"), frozen(volume, "new")]
        for name in ".", "sparse", "linked":
            self.assertEqual(len({(tree / name).stat().st_ino for tree in trees}), 3, name)
        for tree in trees:
            self.assertTrue((tree / "linked").samefile(tree / "dir/deep/note"))
            self.assertTrue((tree / "dir" / "..").samefile(tree))
            for entry in os.scandir(tree):
                self.assertEqual(entry.inode(), os.lstat(entry.path).st_ino)

    def test_modes_and_acls_hold_as_they_were(self):
        harness.need_root()
        volume = self.volume(3)
        secret = volume.mount("allow_other") / "secret"
        secret.write_text("for Alice")
        os.setxattr(secret, syscalls.ACCESS_ACL, syscalls.acl(0o640, {ALICE: 4}))
        volume.run("snapshot create", "a")
        os.setxattr(secret, syscalls.ACCESS_ACL, syscalls.acl(0o640, {BOB: 4}))
        for path, reader, other in ((frozen(volume, "a") / "secret", ALICE, BOB),
                                    (secret, BOB, ALICE)):
            with as_user(reader):
                self.assertEqual(path.read_text(), "for Alice")
            with as_user(other):
                self.assertRaises(PermissionError, path.read_text)

    def assert_read_only(self, volume):
        top, old = volume.dir, frozen(volume, "old")
        file = old / "file0"

        def through(work, flags=os.O_RDWR):
            with opened(file, flags) as fd:
                work(fd)

        def clone_into(fd):
            with opened(top / "sparse", os.O_RDONLY) as source:
                os.copy_file_range(source, fd, 8 * KIB)

        ways = {
            "write": lambda: through(lambda fd: os.pwrite(fd, b"x" * 8 * KIB, 0)),
            "append": lambda: through(lambda fd: os.write(fd, b"x"), os.O_WRONLY | os.O_APPEND),
            "open to truncate": lambda: through(os.fstat, os.O_WRONLY | os.O_TRUNC),
            "truncate": lambda: os.truncate(file, 5),
            "fallocate": lambda: through(lambda fd: syscalls.fallocate(fd, 0, 0, MIB)),
            "punch": lambda: through(lambda fd: syscalls.fallocate(fd, syscalls.PUNCH_HOLE, 0, 9)),
            "clone": lambda: through(clone_into),
            "chmod": lambda: file.chmod(0o600),
            "chown": lambda: os.chown(file, os.getuid(), os.getgid()),
            "utime": lambda: os.utime(file, (1, 1)),
            "setxattr": lambda: os.setxattr(file, "user.new", b"1"),
            "removexattr": lambda: os.removexattr(old / "linked", "user.colour"),
            "acl": lambda: os.setxattr(file, syscalls.ACCESS_ACL, syscalls.acl(0o640, {BOB: 4})),
            "create": (old / "made").touch,
            "mkdir": (old / "made").mkdir,
            "mknod": lambda: os.mkfifo(old / "made"),
            "symlink": lambda: (old / "made").symlink_to("file0"),
            "link in": lambda: os.link(top / "sparse", old / "made"),
            "link out": lambda: os.link(file, top / "made"),
            "unlink": file.unlink,
            "rmdir": (old / "dir" / "deep").rmdir,
            "rename": lambda: file.rename(old / "made"),
            "rename in": lambda: (top / "sparse").rename(old / "made"),
            "rename out": lambda: file.rename(top / "made"),
            "exchange": lambda: syscalls.rename(top / "sparse", file, syscalls.RENAME_EXCHANGE),
            "make a snapshot": frozen(volume, "made").mkdir,
            "remove a snapshot": old.rmdir,
            "rename a snapshot": lambda: old.rename(frozen(volume, "made")),
            "chmod of .snapshots": lambda: old.parent.chmod(0o700),
        }
        for name, way in ways.items():
            with self.subTest(name):
                with self.assertRaises(OSError) as refusal:
                    way()
                self.assertEqual(refusal.exception.errno, errno.EROFS)

    def test_every_change_is_refused(self):
        volume = self.volume(3)
        pictures = self.with_history(volume)
        self.assert_read_only(volume)
        # This mount began with no snapshot, so the kernel has cached what it could not write.
        harness.wait_until(lambda: picture(frozen(volume, "old")) == pictures["old"],
                           "the refused bytes to be dropped")
        volume.remount()
        self.assertRaises(OSError, os.open, frozen(volume, "old") / "file0", os.O_WRONLY)
        self.assert_read_only(volume)
        self.assert_shows(volume, pictures)

    def test_a_file_held_open_in_a_deleted_snapshot_goes_stale(self):
        volume = self.volume(3, "--shard-size", "64K")
        harness.write_random(volume.mount() / "file", MIB)
        volume.run("snapshot create", "a")
        (volume.dir / "file").unlink()
        with opened(frozen(volume, "a") / "file", os.O_RDONLY) as fd:
            volume.run("snapshot delete", "a")
            harness.write_random(volume.dir / "file", MIB, seed=1)
            volume.run("snapshot create", "a")
            with self.assertRaises(OSError) as refusal:
                os.pread(fd, KIB, 0)  # None of it has been cached.
            self.assertEqual(refusal.exception.errno, errno.ESTALE)


class Commands(snapshots.Case):
    def test_the_list_and_the_status_count_what_only_snapshots_hold(self):
        volume = self.volume(3, "--shard-size", "64K")
        top = volume.mount()
        self.assertEqual(volume.json("snapshot list"), [])
        began = int(time.time())
        for name, size in ("both", 300_000), ("only", 200_000), ("live", 100_000):
            harness.write_random(top / name, size)
        for snapshot, name in ("z", "only"), ("a", "both"):
            volume.run("snapshot create", snapshot)
            (top / name).unlink()
        volume.wait_for(lambda status: status["space"]["snapshot_bytes"] == 500_000)

        listed = volume.json("snapshot list")
        self.assertEqual([(one["name"], one["unique_bytes"]) for one in listed],
                         [("z", 200_000), ("a", 0)])
        self.assertEqual(len({bytes.fromhex(one["id"]) for one in listed}), 2)
        self.assertRegex(listed[0]["id"], "^[0-9a-f]{32}$")
        self.assertTrue(began - 1 <= listed[0]["created"] <= time.time())
        self.assertRegex(volume.run("snapshot list").stdout, r"\n20[-\d :]+ 195 KiB  z\n.* a\n$")
        self.assertIn("2 snapshots, with 488 KiB", volume.run("status").stdout)
        self.assertRegex(volume.run("status", "--prometheus").stdout,
                         r"\npiggyfs_snapshot_bytes\{.*\} 500000\n")

        volume.unmount()
        before = faults.snapshot(volume)
        self.assertEqual(volume.json("snapshot list"), listed)
        status = volume.status()
        self.assertEqual(faults.snapshot(volume), before)
        self.assertEqual((status["resume_token"], status["encryption"], status["space"]),
                         (None, None, {"data_bytes": 600_000, "stored_bytes": 600_000,
                                       "snapshot_bytes": 500_000, "pending": False}))

        for name, left in ("z", 400_000), ("a", 100_000):
            volume.run("snapshot delete", name)
            space = volume.status()["space"]
            self.assertEqual((space["data_bytes"], space["pending"]), (left, False))
        self.assertLess(harness.tree_bytes(*(node / "shards" for node in volume.nodes)), 500_000)

    def diff(self, volume, *ends):
        return sorted(tuple(change.values()) for change in volume.json("snapshot diff", *ends))

    def test_a_diff_names_each_change_once(self):
        volume = self.volume(3)
        top = volume.mount()
        snapshots.plant(top, size=5000)
        volume.run("snapshot create", "a")
        self.assertEqual(volume.run("snapshot diff", "a", "--json").stdout, "[]\n")
        odd = os.fsdecode(b"new \"\n\xff")
        (top / odd).touch()
        (top / "file0").unlink()
        (top / "file1").rename(top / "moved")
        (top / "dir").rename(top / "folder")
        faults.overwrite(top / "file2", 100, b"x")
        (top / "file3").chmod(0o600)
        os.setxattr(top / "file4", "user.new", b"1")
        (top / "file5").read_bytes()
        (top / "brief").touch()
        (top / "brief").unlink()
        modified = [("modified", f"/file{i}") for i in (2, 3, 4)]
        forward = [("added", f"/{odd}"), *modified, ("removed", "/file0"),
                   ("renamed", "/folder", "/dir"), ("renamed", "/moved", "/file1")]
        self.assertEqual(self.diff(volume, "a"), forward)
        lines = volume.run("snapshot diff", "a").stdout.splitlines()
        self.assertEqual(len(lines), len(forward))
        self.assertIn("renamed   /file1 -> /moved", lines)

        volume.run("snapshot create", "b")
        (top / "later").touch()
        volume.unmount()
        before = faults.snapshot(volume)
        self.assertEqual(self.diff(volume, "a", "b"), forward)
        self.assertEqual(self.diff(volume, "b"), [("added", "/later")])
        self.assertEqual(self.diff(volume, "b", "a"), [
            ("added", "/file0"), *modified, ("removed", f"/{odd}"),
            ("renamed", "/dir", "/folder"), ("renamed", "/file1", "/moved")])
        self.assertEqual(faults.snapshot(volume), before)

    def test_a_long_diff_waits_for_its_reader_and_holds_up_nothing(self):
        volume = self.volume(3)
        deep = volume.mount().joinpath(*["d" * 250] * 8)
        deep.mkdir(parents=True)
        volume.run("snapshot create", "a")
        made = [deep / str(i) for i in range(600)]  # Their paths outgrow a socket and a pipe.
        for path in made:
            path.touch()
        volume.run("snapshot create", "b")
        read, unread = (self.spawn(harness.PIGGYFS, "snapshot", "diff", volume.path, "a", "b",
                                   "--json", stdout=subprocess.PIPE, stderr=subprocess.PIPE)
                        for _ in range(2))
        for reader in read, unread:
            self.assertEqual(reader.stdout.read(1), b"[")
        harness.fill(volume.dir, 1, 1000)
        self.assertEqual(sorted(one["path"] for one in json.loads(b"[" + read.stdout.read())),
                         sorted(f"/{path.relative_to(volume.dir)}" for path in made))
        self.assertEqual(read.wait(), 0)
        volume.unmount()
        self.assertRaises(ValueError, json.loads, b"[" + unread.stdout.read())
        self.assertEqual(unread.wait(), 1)

    def test_a_restore_keeps_every_snapshot_and_guards_other_changes(self):
        volume = self.volume(3, "--shard-size", "64K")
        pictures = self.with_history(volume)
        self.assertIn("unmount it first",
                      volume.run("snapshot restore", "old", "--force", code=1).stderr)
        volume.unmount()
        before = faults.snapshot(volume)
        self.assertIn("--force", volume.run("snapshot restore", "old", code=1).stderr)
        self.assertEqual(faults.snapshot(volume), before)

        volume.run("snapshot restore", "old", "--force")
        self.assert_keeps(volume, {**pictures, None: pictures["old"]})
        self.assertEqual(self.diff(volume, "old"), [])
        volume.run("snapshot restore", "new")
        for name in "old", "new":
            volume.run("snapshot delete", name)
        self.assert_keeps(volume, {None: pictures["new"]})

    def assert_refusals(self, volume):
        for pattern, action, *args in (("taken", "create", "taken"),
                                       ("absent", "delete", "absent"),
                                       ("absent", "diff", "absent", "--json"),
                                       ("absent", "diff", "taken", "absent", "--json"),
                                       ("absent|unmount", "restore", "absent", "--force")):
            done = volume.run(f"snapshot {action}", *args, code=1)
            self.assertRegex(done.stderr, pattern)
            self.assertEqual(done.stdout, "")

    def test_a_bad_name_or_a_missing_snapshot_changes_nothing(self):
        volume = self.volume(3)
        good = ["taken", "A.b_c-9", "auto", "x" * 64]
        for name in good:
            volume.run("snapshot create", name)
        before = faults.snapshot(volume)
        for name in "a/b", "a b", ".a", "..", "-a", "auto-a", "é", "a\n", "x" * 65:
            self.assertIn("because", volume.run("snapshot create", "--", name, code=2).stderr)
        for action, *args in (("create", ""), ("delete", "a/b"), ("restore", ".a"),
                              ("diff", "taken", "a/b"), ("list", "--force"), ("diff",)):
            volume.run(f"snapshot {action}", *args, code=2)
        self.assert_refusals(volume)
        self.assertEqual(faults.snapshot(volume), before)

        volume.mount("ro")
        for action, name in ("create", "other"), ("delete", "taken"):
            self.assertRegex(volume.run(f"snapshot {action}", name, code=1).stderr, "[Rr]ead-only")
        self.assertEqual(faults.snapshot(volume), before)
        volume.remount()
        self.assert_refusals(volume)
        self.assertEqual(names(volume), good)


if __name__ == "__main__":
    harness.main()
