"""recover touches only what it was given, and gives up no newer changes unasked."""

import shutil
import stat

import faults
import harness
from sandbox import NOBODY, Sandbox


def states(volume):
    return [node["state"] for node in volume.status()["nodes"]]


class Case(faults.Case):
    def closed(self):
        volume, sums = self.filled(files=3, size=200_000)
        volume.unmount()
        return volume, sums

    def copies(self, volume, count=6):
        home = self.directory("copies")
        return [shutil.copytree(node, home / node.name) for node in volume.nodes[:count]]

    def write_more(self, volume, sums, prefix="more"):
        more = harness.fill(volume.mount("norepair"), 2, 200_000, prefix)
        volume.unmount()
        return {**sums, **more}

    def put_back(self, volume, copies):
        for copy, node in zip(copies, volume.nodes):
            shutil.rmtree(node)
            copy.rename(node)


class Copies(Case):
    def drill(self, copies, *options):
        drill = self.volume(copies, create=False)
        drill.run("recover", *copies, *options)
        return drill

    def use_every_way(self, drill, sums):
        self.assertEqual(harness.checksums(drill.mount()), sums)
        harness.fill(drill.dir, 1, 100_000, "drill")
        drill.run("repair", code=(0, 1))
        drill.unmount()
        drill.run("scrub", code=(0, 1))
        faults.overwrite(drill.path, 0, b"junk" * 25)
        drill.run("fsck", "-y", code=(1, 4))
        self.assertEqual(states(drill), ["ok"] * len(drill.nodes) +
                         ["missing"] * (6 - len(drill.nodes)))

    def test_the_original_is_never_touched(self):
        for count, written_since, options in ((4, True, []), (4, False, ["--force"]),
                                              (6, True, [])):
            with self.subTest(count=count, written_since=written_since):
                live, sums = self.closed()
                copies = self.copies(live, count)
                later = self.write_more(live, sums) if written_since else sums
                before = faults.snapshot(live)
                self.use_every_way(self.drill(copies, *options), sums)
                self.assertEqual(faults.snapshot(live), before)
                self.assert_holds(live, later)

    def test_the_original_may_be_mounted_and_the_copy_made_whole(self):
        live, sums = self.closed()
        copies = self.copies(live, 4)
        live.mount()
        drill = self.drill(copies)
        for index in (4, 5):
            drill.run("node replace", live.nodes[index], self.directory("new"))
        self.assertEqual(drill.status()["state"], "healthy")
        self.assert_holds(drill, sums)
        live.unmount()
        self.assert_whole(live, sums)

    def test_a_blank_path_of_the_original_is_not_filled(self):
        live, sums = self.closed()
        copies = self.copies(live, 4)
        with live.nodes_away(4, 5):
            drill = self.drill(copies)
        with live.nodes_away(*range(6)):
            self.use_every_way(drill, sums)
            self.assertEqual([node for node in live.nodes if node.exists()], [])

    def test_an_original_that_was_away_is_known_when_it_is_back(self):
        live, sums = self.closed()
        copies = self.copies(live, 4)
        with live.nodes_away(*range(6)):
            drill = self.drill(copies)
        before = faults.snapshot(live)
        self.use_every_way(drill, sums)
        self.assertEqual(faults.snapshot(live), before)

    def test_nodes_of_the_original_are_spared_while_the_copied_ones_are_away(self):
        live, sums = self.closed()
        copies = self.copies(live, 4)
        before = harness.checksums(live.nodes[5])
        with live.nodes_away(0, 1, 2, 3):
            drill = self.drill(copies)
            self.assert_holds(drill, sums)
        self.assertEqual(harness.checksums(live.nodes[5]), before)
        drill.run("recover", "--force", *copies, *live.nodes[4:])  # Now they are given.
        self.assertEqual(states(drill), ["ok"] * 6)

    def test_one_moved_node_never_becomes_the_whole_volume(self):
        live, sums = self.closed()
        moved = live.nodes[0].rename(self.directory("elsewhere") / "node")
        self.assertIn("too few", live.run("recover", "--force", moved, code=1).stderr)
        live.run("recover", "--force", moved, *live.nodes[1:])
        self.assert_holds(live, sums)

    def test_the_former_volume_file_can_be_put_back(self):
        live, sums = self.closed()
        live.run("recover", "--force", *self.copies(live))
        live.path.with_name("volume.db.piggyfs-old").rename(live.path)
        self.assert_holds(live, sums)
        self.assertEqual([node["path"] for node in live.status()["nodes"]],
                         [str(node) for node in live.nodes])

    def test_after_a_move_a_dead_node_is_repaired_and_an_absent_one_comes_back(self):
        volume, sums = self.closed()
        moved = self.copies(volume, 4)
        volume.delete_node(0, 1, 2, 3, 4)
        volume.delete_file()
        with volume.nodes_away(5):
            volume.run("recover", *moved)
        volume.nodes[:4] = moved
        volume.run("repair")
        self.assertEqual([node["path"] for node in volume.status()["nodes"]],
                         [str(node) for node in volume.nodes])
        self.assert_whole(volume, sums, without=(0, 1))


class Stale(Case):
    def test_stale_nodes_make_no_quorum(self):
        volume, sums = self.closed()
        old = self.copies(volume, 3)
        self.write_more(volume, sums)
        self.put_back(volume, old)
        volume.delete_node(4, 5)
        volume.delete_file()
        before = faults.snapshot(volume)
        refusal = volume.run("recover", *volume.nodes[:4], code=1).stderr
        for words in ("--force", "only 1 of", *(f"{node} is stale" for node in volume.nodes[:3])):
            self.assertIn(words, refusal)
        self.assertEqual(faults.snapshot(volume), before)

    def test_nodes_that_were_not_given_keep_their_newer_changes(self):
        volume, sums = self.closed()
        with volume.nodes_away(0, 1):
            sums = self.write_more(volume, sums)
        volume.delete_file()
        before = faults.snapshot(volume)
        volume.run("recover", "--force", *volume.nodes[:2])
        self.assertEqual({path: was for path, was in faults.snapshot(volume).items()
                          if path in before}, before)
        self.assert_holds(volume, sums)

    def test_a_newer_node_that_was_not_given_is_named(self):
        volume, sums = self.closed()
        old = self.copies(volume, 4)
        self.write_more(volume, sums)
        self.put_back(volume, old)
        volume.delete_file()
        self.assertIn(f"{volume.nodes[5]} was not given, and holds changes",
                      volume.run("recover", *volume.nodes[:4], code=1).stderr)

    def assert_kept_until_forced(self, volume, sums, words):
        before = faults.snapshot(volume)
        newer = volume.path.read_bytes()
        refusal = volume.run("mount", volume.dir, code=1).stderr
        self.assertIn(words, refusal)
        self.assertIn("recover --force", refusal)
        volume.run("repair", code=1)
        self.look(volume)
        self.fsck(volume, "-p", code=4)
        self.assertEqual(volume.path.read_bytes(), newer)
        for path, was in faults.snapshot(volume).items():
            if any(path.is_relative_to(node) for node in volume.nodes):
                self.assertEqual(was, before[path], path)
        volume.run("recover", "--force", *volume.nodes)
        self.assertEqual(volume.path.with_name("volume.db.piggyfs-old").read_bytes(), newer)
        self.assert_holds(volume, sums)

    def test_nodes_restored_from_old_copies_are_refused(self):
        volume, sums = self.closed()
        old = self.copies(volume)
        self.write_more(volume, sums)
        self.put_back(volume, old)
        self.assert_kept_until_forced(volume, sums, "newer changes than its nodes")

    def test_a_volume_file_whose_changes_the_nodes_have_voided_is_refused(self):
        volume, sums = self.closed()
        volume.mount()
        old = self.copies(volume)
        harness.fill(volume.dir, 2, 1000, "more")
        volume.unmount()
        self.put_back(volume, old)
        self.volume(volume.nodes, create=False).run("recover", *volume.nodes)
        self.assert_kept_until_forced(volume, sums, "holds changes that its nodes lack")

    def test_an_old_volume_file_does_not_take_back_a_node_removed_while_down(self):
        volume = self.volume(2)
        sums = harness.fill(volume.mount(), 2, 1000)
        volume.unmount()
        old, heir = volume.path.read_bytes(), self.directory("heir")
        removed = volume.nodes[1]
        removed.rename(removed.with_name("away"))
        removed.write_text("no disk here")
        volume.run("node replace", removed, heir)
        sums = self.write_more(volume, sums)
        removed.unlink()
        removed.with_name("away").rename(removed)
        volume.delete_node(0)
        volume.path.write_bytes(old)

        before = harness.checksums(removed)
        refusal = volume.run("mount", volume.dir, code=1).stderr
        self.assertIn(f"{removed} has been removed", refusal)
        self.assertIn(str(heir), refusal)
        volume.run("recover", "--force", heir)
        self.assert_holds(volume, sums)
        self.assertEqual(harness.checksums(removed), before)


class ReadOnlyDisks(Case):
    """In a mount namespace of its own, where no temporary directory can be written either."""

    def crashed(self):
        volume = self.volume([self.directory("disk") for _ in range(6)], "--shard-size", "64K")
        harness.fill(volume.mount(), 2, 200_000)
        for i in range(700):  # More rows than SQLite keeps in memory of a temporary database.
            (volume.dir / f"link{i}").symlink_to("x" * 3500)
        sums = harness.checksums(volume.dir)
        harness.fsync(volume.dir)
        sums.update(harness.fill(volume.dir, 1, 1000, "last"))
        volume.kill()
        self.assertGreater(volume.path.with_name("volume.db-wal").stat().st_size, 0)
        self.box, self.point = Sandbox(self), self.directory("point")
        return volume, sums

    def freeze(self, *directories):
        for directory in directories:
            self.box.run("mount", "--bind", directory, directory)
            self.box.run("mount", "-o", "remount,bind,ro", directory)

    def piggyfs(self, *args, **options):
        return self.box.run("env", "-u", "TMPDIR", "-u", "SQLITE_TMPDIR", "-C", "/proc",
                            harness.PIGGYFS, *args, **options)

    def assert_mounts_read_only(self, path, sums, *options):
        said = self.piggyfs("mount", path, self.point, *options).stderr
        for name in ("file1", "last0"):
            self.assertIn(sums[name], self.box.run("sha1sum", self.point / name).stdout)
        self.assertCountEqual(self.box.run("ls", self.point).stdout.split(), sums)
        self.assertIn("Read-only", self.box.run("mkdir", self.point / "new", code=1).stderr)
        self.piggyfs("unmount", self.point)
        return said

    def test_nothing_needs_to_be_writable(self):
        volume, sums = self.crashed()
        before = faults.snapshot(volume)
        self.freeze(*volume.nodes, volume.path.parent, "/tmp", "/var/tmp")
        self.assertIn('"tolerance": 2', self.piggyfs("status", "--json", volume.path,
                                                     code=(0, 1)).stdout)
        self.piggyfs("fsck", "-n", "--deep", volume.path)
        self.assertNotIn("because", self.assert_mounts_read_only(volume.path, sums, "-o", "ro"))
        self.assertIn("the volume file is on a read-only file system",
                      self.assert_mounts_read_only(volume.path, sums))
        self.assertEqual(faults.snapshot(volume), before)

    def test_recover_from_read_only_nodes(self):
        volume, sums = self.crashed()
        volume.delete_file()
        volume.delete_node(0)
        self.freeze(*volume.nodes[1:])
        self.piggyfs("recover", volume.path, *volume.nodes[1:])
        self.assert_mounts_read_only(volume.path, sums, "-o", "ro")
        self.assertIn("5 of its nodes", self.assert_mounts_read_only(volume.path, sums))
        self.assertFalse(volume.nodes[0].exists())
        volume.run("repair")  # Out here the nodes can be written.
        self.assert_whole(volume, sums)

    def test_recover_from_nodes_that_their_mode_protects(self):
        volume, _ = self.closed()
        volume.delete_file()
        box = Sandbox(self)
        _, program = box.home_for_nobody()
        harness.run("chown", "-R", f"{NOBODY}:{NOBODY}", volume.path.parent)
        harness.run("chmod", "-R", "a-w", *volume.nodes)
        box.run(program, "recover", volume.path, *volume.nodes, user=NOBODY)
        box.run(program, "fsck", "-n", "--deep", volume.path, user=NOBODY)


class Owners(Case):
    def beside(self, volume):
        return {path.name.removeprefix("volume.db"):
                (path.stat().st_uid, path.stat().st_gid, stat.S_IMODE(path.stat().st_mode))
                for path in volume.path.parent.glob("volume.db*")}

    def test_what_root_makes_beside_the_volume_file_is_its_owners(self):
        harness.need_root()
        volume, _ = self.closed()
        for path in volume.path.parent.glob("volume.db.*"):
            path.unlink()
        shutil.chown(volume.path, NOBODY, NOBODY - 1)
        volume.path.chmod(0o640)
        theirs = (NOBODY, NOBODY - 1, 0o640)
        volume.mount()
        self.assertEqual(self.beside(volume),
                         dict.fromkeys(("", "-wal", "-shm", ".lock", ".ballast"), theirs))
        volume.delete_file()
        volume.unmount()
        self.assertEqual(self.beside(volume)[""], theirs)
        volume.run("scrub")
        faults.overwrite(volume.path, 0, b"junk" * 25)
        volume.run("fsck", "-y", code=1)
        self.assertEqual(self.beside(volume),
                         dict.fromkeys(("", ".lock", ".ballast", ".piggyfs-old"), theirs))

        volume.delete_file()
        harness.run("chown", "-R", f"{NOBODY}:{NOBODY}", *volume.nodes)
        volume.run("recover", *volume.nodes)
        self.assertEqual(self.beside(volume),
                         dict.fromkeys(("", ".lock", ".ballast"), (NOBODY, NOBODY, 0o600)))

    def test_a_log_that_may_not_be_opened_is_no_damage(self):
        volume, _ = self.filled(files=1)
        volume.kill()
        box = Sandbox(self)
        _, program = box.home_for_nobody()
        harness.run("chown", "-R", f"{NOBODY}:{NOBODY}", volume.path.parent)
        for part in ("-wal", "-shm"):
            path = volume.path.with_name("volume.db" + part)
            shutil.chown(path, 0, 0)
            said = box.run(program, "fsck", "-y", volume.path, user=NOBODY, code=8).stderr
            self.assertIn("Permission denied", said)
            self.assertNotIn("damaged", said)
            self.assertNotIn(".piggyfs-old", self.beside(volume))
            shutil.chown(path, NOBODY, NOBODY)

    def test_too_few_descriptors_are_no_damage(self):
        harness.need_tools("prlimit")
        volume, _ = self.filled(files=1)
        volume.kill()
        said = ""
        for limit in range(4, 10):
            for command in (["fsck", "-y"], ["scrub"]):
                said += harness.run("prlimit", f"--nofile={limit}", harness.PIGGYFS, *command,
                                    volume.path, code=None).stderr
        self.assertIn(f"cannot open {volume.path}: Too many open files", said)
        self.assertNotIn("is damaged", said)
        self.assertNotIn(".piggyfs-old", self.beside(volume))


if __name__ == "__main__":
    harness.main()
