"""The volumes that 0.1.0 wrote, in tests/fixtures/format1, mounted and recovered as a user would.
Their roots name nodes under /var/local, so each test has a /var/local of its own."""

import contextlib
import json
import os
import re
import sqlite3
import sys
from pathlib import Path

import harness
from sandbox import Sandbox

FIXTURES = harness.SOURCE / "tests" / "fixtures" / "format1"
NAMES = ["closed", "killed", "checkpoint", "members"]
MADE_IN = Path("/var/local/format1")

sys.path.append(str(FIXTURES))
from listing import listing  # noqa: E402


class Format1(harness.Case):
    maxDiff = None

    def setUp(self):
        super().setUp()
        harness.need_fuse()
        self.sandbox = Sandbox(self)
        self.disk = self.directory("disk")
        self.sandbox.run("mount", "--bind", self.disk, MADE_IN.parent)
        self.home = self.disk / MADE_IN.name

    def unpack(self, name):
        """The volume file gets a path of its own, since a daemon is found by that."""
        harness.run("rm", "-rf", self.home)
        self.home.mkdir()
        harness.run("tar", "-C", self.home, "-xzmf", FIXTURES / f"{name}.tgz")
        self.path, self.point = self.directory(name) / "volume.db", self.directory("mnt")
        self.manifest = (FIXTURES / f"{name}.manifest").read_text(encoding="utf-8")
        self.nodes = sorted(MADE_IN / node.name for node in self.home.glob("n?"))

    def take_volume_file(self):
        for file in self.home.glob("volume.db*"):
            file.rename(self.path.with_name(file.name))

    def piggyfs(self, *args, **options):
        return self.sandbox.run(harness.PIGGYFS, *args, **options)

    @contextlib.contextmanager
    def mounted(self, *options):
        self.piggyfs("mount", self.path, self.point, *options)
        yield Path(f"/proc/{self.sandbox.enter[-1]}/root{self.point}")
        self.piggyfs("unmount", self.point)

    def assert_whole_and_writable(self):
        with self.mounted() as top:
            self.assertEqual(listing(top), self.manifest)
            space, named = os.statvfs(top), set(re.findall(r" ino=\d+", self.manifest))
            self.assertEqual(space.f_files - space.f_ffree, len(named), "an orphan was kept")
            harness.write_random(top / "new", 50_000)
            (top / "first" / "plain").unlink()
            changed = listing(top)
            self.piggyfs("repair", self.path)
        self.piggyfs("fsck", "--deep", self.path)
        with self.mounted("-o", "ro") as top:
            self.assertEqual(listing(top), changed)

    def test_each_mounts_from_its_volume_file(self):
        for name in NAMES:
            with self.subTest(name):
                self.unpack(name)
                self.take_volume_file()
                self.assert_whole_and_writable()

    def test_each_is_recovered_from_its_nodes(self):
        for name in NAMES:
            with self.subTest(name):
                self.unpack(name)
                self.piggyfs("recover", self.path, *self.nodes)
                self.assert_whole_and_writable()

    def test_each_is_recovered_with_two_nodes_lost(self):
        for name in NAMES:
            with self.subTest(name):
                self.unpack(name)
                harness.run("rm", "-r", self.home / "n0", self.home / "n1")
                self.piggyfs("recover", self.path, *self.nodes[2:])
                self.assert_whole_and_writable()

    def format(self):
        return json.loads(self.piggyfs("status", "--json", self.path, code=(0, 1)).stdout)["format"]

    def test_a_killed_one_is_upgraded_and_its_old_volume_file_is_made_again(self):
        self.unpack("killed")
        self.take_volume_file()
        self.piggyfs("repair", self.path)
        old = self.path.read_bytes()
        self.assertEqual(self.format(), 1)
        self.assertIn("upgraded", self.piggyfs("upgrade", self.path).stderr)
        self.assertEqual(self.format(), 2)
        self.path.write_bytes(old)
        self.assert_whole_and_writable()
        self.assertEqual(self.format(), 2)

    def test_a_code_that_0_1_0_lacks_needs_the_upgrade(self):
        self.unpack("closed")
        self.take_volume_file()
        for options in ("--code", "pb-gray"), ("--code", "pb-radix", "--parity", "3"):
            refused = self.piggyfs("recode", self.path, *options, code=1)
            self.assertIn("piggyfs upgrade", refused.stderr)

        # On format 2, pb-radix would be this shape's default.
        self.piggyfs("recode", self.path, "--parity", "3")
        status = json.loads(self.piggyfs("status", "--json", self.path).stdout)
        self.assertEqual((status["code"]["name"], status["code"]["r"]), ("pb-all", 3))
        self.assertEqual(self.format(), 1)

    def test_settings_and_snapshots_need_the_upgrade(self):
        self.unpack("closed")
        self.take_volume_file()
        commands = [("set", self.path, "snapshots=off"), ("snapshot", "list", self.path),
                    ("recode", self.path, "--recompress"),
                    *(("snapshot", action, self.path, "a")
                      for action in ("create", "diff", "delete", "restore"))]
        before = harness.checksums(self.home)
        for command in commands:
            self.assertIn("piggyfs upgrade", self.piggyfs(*command, code=1).stderr)
        self.assertEqual(harness.checksums(self.home), before)
        with self.mounted():
            for command in commands[:-1]:
                self.assertIn("piggyfs upgrade", self.piggyfs(*command, code=1).stderr)
            status = json.loads(self.piggyfs("status", "--json", self.path).stdout)
        self.assertEqual((status["settings"]["snapshots"], status["space"]["snapshot_bytes"],
                          status["resume_token"], status["encryption"]), ("off", 0, None, None))
        self.assertGreater(status["space"]["data_bytes"], 0)

        self.piggyfs("upgrade", self.path)
        self.piggyfs("snapshot", "create", self.path, "a")
        with self.mounted() as top:
            harness.run("find", top, "-mindepth", "1", "-delete")
        with self.mounted() as top:
            self.assertEqual(re.sub(r" ino=\d+", "", listing(top / ".snapshots" / "a")),
                             re.sub(r" ino=\d+", "", self.manifest))
        self.piggyfs("snapshot", "restore", self.path, "a", "--force")
        self.piggyfs("snapshot", "delete", self.path, "a")
        self.assert_whole_and_writable()

    def test_one_with_a_faulty_node_is_not_upgraded(self):
        self.unpack("members")
        self.take_volume_file()
        self.assertIn("not healthy", self.piggyfs("upgrade", self.path, code=1).stderr)
        self.assertEqual(self.format(), 1)

    def test_nodes_keep_their_states(self):
        self.unpack("members")
        self.take_volume_file()
        status = json.loads(self.piggyfs("status", "--json", self.path, code=(0, 1)).stdout)
        states = {Path(node["path"]).name: node["state"] for node in status["nodes"]}
        self.assertEqual((states["n0"], states["n1"], states["n3"]), ("ok", "faulty", "draining"))

    def test_a_recovered_volume_file_has_the_same_tables(self):
        def columns(path):
            with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
                return db.execute(
                    "SELECT t.name, c.cid, c.name, c.type, c.pk FROM sqlite_master t,"
                    " pragma_table_info(t.name) c WHERE t.type = 'table' ORDER BY 1, 2").fetchall()

        self.unpack("closed")
        self.piggyfs("recover", self.path, *self.nodes)
        self.assertEqual(columns(self.path), columns(self.home / "volume.db"))


if __name__ == "__main__":
    harness.main()
