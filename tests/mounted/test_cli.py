"""The command line: help, exit codes, and bad input, which is explained and changes nothing."""

import json
import os
import re
import sqlite3

import harness
from harness import piggyfs

COMMANDS = ["create", "mount", "unmount", "status", "repair", "scrub", "fsck", "recover",
            "node add", "node remove", "node replace", "node clear", "recode", "rebalance", "codes",
            "snapshot create", "snapshot delete", "snapshot list", "snapshot diff",
            "snapshot restore", "set", "upgrade", "demo"]


class Usage(harness.Case):
    def test_every_command_and_option_is_in_the_help_and_the_manual(self):
        overview = piggyfs("--help").stdout
        manual = "".join(page.read_text() for page in (harness.SOURCE / "tools/man").iterdir())
        for command in COMMANDS:
            with self.subTest(command):
                text = piggyfs(*command.split(), "--help").stdout
                self.assertIn(f"Usage: piggyfs {command} ", text)
                self.assertIn(f"\n  {command.split()[0]} ", overview)
                self.assertIn(f".It Cm {command} ", manual)
                for option in re.findall(r"^  -(-[a-z-]+)", text, re.M):
                    self.assertTrue(f"Fl {option}" in manual, option)
                for option in re.findall(r"^  ([a-z_]+)[= ]", text, re.M):
                    self.assertIn(f".It Cm {option}", manual)
        self.assertRegex(piggyfs("--version").stdout, r"^piggyfs \d+\.\d+")

    def test_bad_usage_has_each_command_s_own_exit_code(self):
        for command in COMMANDS + ["node", "snapshot", "nonsense"]:
            with self.subTest(command):
                done = piggyfs(*command.split(), "--nonsense",
                               code={"fsck": 16, "status": 3}.get(command, 2))
                self.assertEqual(done.stdout, "")
                self.assertIn("--help", done.stderr)
        piggyfs(code=2)
        piggyfs("fsck", "-n", "-y", "x", code=16)

    def test_output_that_cannot_be_written_is_a_failure(self):
        harness.run("sh", "-c", '"$0" status --json "$1" >/dev/full', harness.PIGGYFS,
                    self.volume(3).path, code=3)

    def test_the_shape_follows_from_the_number_of_nodes(self):
        for nodes, want in ((2, "rs 1 1"), (3, "rs 2 1"), (4, "pb-all 2 2"), (8, "pb-all 6 2"),
                            (9, "pb-radix 6 3"), (12, "pb-radix 8 4"), (16, "pb-radix 10 4")):
            status = self.volume(nodes).status()
            if status["shard_bytes"] > 4 * harness.MIB:  # The tests run on a spinning disk.
                want = re.sub(r"pb-\w+", status["code"]["name"], want)
            self.assertEqual("{name} {k} {r}".format(**status["code"]), want)
            self.assertEqual((status["state"], status["mounted"], status["pid"]),
                             ("healthy", False, None))

    def test_a_code_that_survives_fewer_than_r_losses_says_so(self):
        volume = self.volume(10, create=False)
        created = volume.run("create", *volume.nodes, "--code", "LRC", "--parity", "4")
        self.assertIn("survive only 3", created.stderr)
        self.assertIn("survive only 3", volume.run("status").stdout)
        self.assertEqual(volume.status()["tolerance"], 3)

    def test_paths_may_be_relative_and_hold_anything(self):
        harness.need_fuse()
        home = self.directory("odd")
        nodes, point = ["a b/", "c,d", "ü\"\n", os.fsdecode(b"\xff")], "m, \\é"
        (home / point).mkdir()
        piggyfs("create", "--shard-size", "64k", "v, \\1.db", *nodes, "--code=PB1", cwd=home)
        piggyfs("mount", "./v, \\1.db", point + "/", cwd=home)
        piggyfs("node", "add", point, "../" + home.name + "/new", cwd=home)
        status = json.loads(piggyfs("status", point, "--json", cwd=home).stdout)
        self.assertEqual([node["path"] for node in status["nodes"]],
                         [str(home / node) for node in nodes + ["new"]])
        self.assertEqual((status["volume"], status["mount_point"], status["shard_bytes"]),
                         (str(home / "v, \\1.db"), str(home / point), 65536))
        piggyfs("unmount", point + "/", cwd=home)
        self.assertFalse(harness.is_running(status["pid"]))


class BadInput(harness.Case):
    def snapshot(self):
        """SQLite makes and removes its side files as it likes."""
        return sorted(
            (path, path.is_file() and harness.checksum(path)) for path in self.scratch.rglob("*")
            if not path.name.endswith(("-wal", "-shm")))

    def refused(self, pattern, *args, code=1):
        with self.subTest(args):
            before = self.snapshot()
            done = piggyfs(*args, code=code, cwd=self.scratch)
            self.assertRegex(done.stderr, pattern)
            self.assertEqual(done.stdout, "")
            self.assertEqual(self.snapshot(), before)

    def test_an_impossible_shape(self):
        self.refused("node", "create", "v", "a")
        self.refused("node", "create", "v", "a", "b", "c", "--data", "3", "--parity", "1")
        self.refused("node", "create", "v", "a", "b", "--parity", "2")
        self.refused("64", "create", "v", *range(65))
        self.refused("pb1", "create", "v", "a", "b", "c", "--code", "pb1")
        self.refused("1 or more", "create", "v", "a", "b", "--parity", "0", code=2)
        self.refused("4M", "create", "v", "a", "b", "--shard-size", "big", code=2)
        self.refused("shard", "create", "v", "a", "b", "--shard-size", "1T")

    def test_an_unknown_code(self):
        self.refused("raid5.*(pb-all|piggyfs codes)", "create", "v", "a", "b", "--code", "raid5")
        self.refused("piggyfs codes", "create", "v", "a", "b", "--code", "x" * 40)
        self.refused("NAME:ALPHA", "create", "v", "a", "b", "--code", "rs:x", code=2)

    def test_nodes_that_overlap_or_are_not_empty(self):
        (self.scratch / "full").mkdir()
        (self.scratch / "full" / "photo").write_text("mine")
        (self.scratch / "link").symlink_to("a")
        self.refused("twice|same", "create", "v", "a", "b", "./a/")
        self.refused("twice|same", "create", "v", "a", "link")
        self.refused("inside", "create", "v", "a", "a/b")
        self.refused("inside", "create", "a/v", "a", "b")
        self.refused("full.*not empty", "create", "v", "a", "full")
        self.refused("photo", "create", "v", "a", "full/photo")
        self.refused("exists", "create", "full/photo", "a", "b")
        self.refused("node0", "create", "v", "a", self.volume(2).nodes[0])

    def test_a_file_that_is_no_volume(self):
        harness.need_fuse()
        (self.scratch / "mnt").mkdir()
        (self.scratch / "text").write_text("some notes\n" * 1000)
        (self.scratch / "empty").touch()
        other = sqlite3.connect(self.scratch / "other.db")
        other.execute("CREATE TABLE recipes (name)")
        other.close()
        for name in "text", "empty", "other.db", "absent", "mnt":
            pattern = f"{name}.*volume|no volume file.*{name}"
            self.refused(pattern, "mount", name, "mnt")
            self.refused(pattern, "status", name, "--json", code=3)
            self.refused(pattern, "repair", name, "--json")
            self.refused(pattern, "fsck", "-n", name, code=8)
            self.refused(pattern, "fsck", "-y", name, code=8)

    def test_a_mount_point_that_cannot_be_one(self):
        harness.need_fuse()
        volume = self.volume(3)
        (volume.nodes[0] / "inner").mkdir()
        self.refused("does not exist.*mkdir", "mount", volume.path, "absent")
        self.refused("not a directory", "mount", volume.path, volume.path)
        self.refused("inside", "mount", volume.path, volume.nodes[0] / "inner")
        self.refused("node", "mount", volume.path, volume.nodes[1])
        self.refused("hide", "mount", volume.path, volume.path.parent)
        self.refused("not mounted", "unmount", volume.dir)

    def test_bad_mount_options(self):
        volume = self.volume(3)
        for option, code in (("nonsense", 2), ("repair_rate=fast", 2), ("deadline=0", 2),
                             ("spare_after", 2), ("on_event=/etc/passwd", 1)):
            self.refused(option.partition("=")[0], "mount", volume.path, volume.dir, "-o", option,
                         code=code)

    def test_malformed_settings(self):
        path = self.volume(3).path
        self.refused("KEY=VALUE", "set", path, code=2)
        self.refused("KEY=VALUE", "set", path, "snapshots", code=2)
        self.refused("no setting 'snap'", "set", path, "snapshots=1h:1", "snap=off", code=2)
        self.refused("twice", "set", path, "snapshots=1h:1", "snapshots=off", code=2)
        self.refused("'hourly'.*1h:24", "set", path, "snapshots=hourly", code=2)
        self.refused("''.*1h:24", "set", path, "snapshots=", code=2)
        self.refused("too long", "set", path, f"snapshots={'0' * 300}1h:1", code=2)

    def test_a_second_mount(self):
        volume, other = self.volume(3), self.volume(3)
        sums = harness.fill(volume.mount(), 1, 1000)
        for args in ((volume.path, other.dir), (volume.path, volume.dir), (other.path, volume.dir),
                     (volume.path, other.dir, "-o", "ro")):
            self.assertIn(f"{volume.path} is already mounted on {volume.dir}",
                          piggyfs("mount", *args, code=1).stderr)
        self.assertIn("unmount it first", volume.run("fsck", code=8).stderr)
        self.assertIn("unmount it first", volume.run("recover", *volume.nodes, code=1).stderr)
        self.assertFalse(harness.is_mounted(other.dir))
        self.assertEqual(harness.checksums(volume.dir), sums)


if __name__ == "__main__":
    harness.main()
