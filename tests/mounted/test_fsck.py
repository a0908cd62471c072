"""fsck on damaged labels, roots, journals, volume files and trees."""

import contextlib
import hashlib
import os
import sqlite3

import faults
import harness
from faults import BLOCK, CLEAN


def edit(volume, script, sound_pages=True):
    """Change rows as a fault in the daemon would, or else as one of the disk."""
    with contextlib.closing(sqlite3.connect(volume.path)) as database:
        database.executescript(script)
    if sound_pages:
        faults.sum_pages(volume.path)


class Records(faults.Case):
    def test_a_label_a_root_and_a_journal_are_each_mended(self):
        volume, sums = self.filled()
        volume.unmount()
        for pattern in ("label", "root", "journal/*"):
            for damage in (lambda path: faults.flip(path, 36), os.unlink):
                with self.subTest(pattern=pattern, damage=damage):
                    damage(faults.files_in(*volume.nodes, pattern=pattern)[0])
                    self.look(volume)
                    self.assert_mended(self.fsck(volume, "-p", code=1))
                    self.assertEqual(self.fsck(volume), CLEAN)
        self.assert_whole(volume, sums)

    def test_every_label_or_every_root_is_mended(self):
        volume, sums = self.filled()
        volume.unmount()
        for name in ("label", "root"):
            faults.scramble([node / name for node in volume.nodes])
            self.look(volume)
            self.assert_mended(self.fsck(volume, "-y", code=1))
        self.assert_whole(volume, sums)

    def crashed_with_three_records(self):
        """Returns the volume, its files, and where each copy of the middle record is."""
        volume = self.volume()
        (volume.mount() / "notes").touch()
        for name in ("first", "middle", "last"):
            with open(volume.dir / "notes", "a") as notes:  # One write, which no commit can split.
                notes.write(f"<{name}>")
            harness.fsync(volume.dir)
        sums = harness.checksums(volume.dir)
        volume.kill()
        volume.delete_file()
        journals = faults.files_in(*volume.nodes, pattern="journal/*")
        return volume, sums, [path for path in journals if b"<middle>" in path.read_bytes()]

    def test_each_record_comes_from_a_copy_that_is_sound(self):
        volume, sums, copies = self.crashed_with_three_records()
        for path, word in zip(copies, (b"<first>", b"<middle>", b"<last>")):
            faults.flip(path, path.read_bytes().index(word))
        volume.run("recover", *volume.nodes)
        self.assert_whole(volume, sums)

    def test_a_record_lost_on_every_node_is_given_up_only_when_asked(self):
        volume, _, copies = self.crashed_with_three_records()
        for path in copies:
            faults.flip(path, path.read_bytes().index(b"<middle>"))
        self.assertIn("lost on every node", volume.run("recover", *volume.nodes, code=1).stderr)
        self.assertIn("fsck -y", volume.run("mount", volume.dir, code=1).stderr)
        self.look(volume)
        self.fsck(volume, "-p", code=4)
        self.fsck(volume, "-y", code=1)
        self.assert_whole(volume, {"notes": hashlib.sha1(b"<first>").hexdigest()})


class VolumeFile(faults.Case):
    def test_a_damaged_one_is_made_again(self):
        volume, sums = self.filled()
        volume.unmount()
        damages = {
            "header": lambda: faults.overwrite(volume.path, 0, b"junk" * 25),
            "a table": lambda: faults.overwrite(volume.path, 2 * BLOCK, b"junk" * 1024),
            "cut short": lambda: os.truncate(volume.path, 3 * BLOCK),
            "empty": lambda: os.truncate(volume.path, 0),
            "one bit": lambda: faults.flip(volume.path, volume.path.read_bytes().index(b"file3")),
            "no table": lambda: edit(volume, "DROP TABLE extent"),
            "no root": lambda: edit(volume, "DELETE FROM note"),
            "layouts": lambda: edit(volume, "UPDATE segment SET layout = x'00'"),
        }
        for name, damage in damages.items():
            with self.subTest(name):
                damage()
                self.look(volume)
                self.assert_mended(self.fsck(volume, "-y", code=1))
                self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)

    def test_another_program_may_read_it_after_a_crash(self):
        volume, sums = self.filled()
        os.setxattr(volume.dir / "file3", "user.long", b"x" * 6000)
        harness.fsync(volume.dir)
        with contextlib.closing(sqlite3.connect(volume.path)) as database:
            harness.wait_until(lambda: database.execute("SELECT * FROM xattr").fetchall(), "a save")
            volume.kill()
        self.assertFalse(os.path.exists(f"{volume.path}-wal"))
        self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)

    def test_a_changed_row_never_leads_to_other_bytes(self):
        volume, sums = self.filled()
        volume.unmount()
        edit(volume, "UPDATE extent SET segment_start = 1 WHERE segment_start = 0 AND "
             "length < (SELECT length FROM segment WHERE id = segment)", sound_pages=False)
        volume.mount("ro")
        self.assertEqual(faults.unreadable(volume.dir, sums), set(sums))
        self.assertIn("fsck -y", volume.log())
        self.assertIn("fsck -y", volume.run("status", code=None).stderr)
        volume.unmount()
        self.look(volume)
        self.assert_mended(self.fsck(volume, "-p", code=1))
        self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)


class Tree(faults.Case):
    def damaged(self, more=""):
        """A volume whose file has a fault of each kind, its files, and an orphan's inode."""
        volume, sums = self.filled()
        (volume.dir / "a/b").mkdir(parents=True)
        (volume.dir / "file7").rename(volume.dir / "a/b/deep")
        sums["a/b/deep"] = sums.pop("file7")
        ino = {name: (volume.dir / name).stat().st_ino for name in (*sums, "a", "a/b")}
        volume.unmount()
        edit(volume, f"""
            DELETE FROM dirent WHERE ino = {ino['file0']};
            UPDATE inode SET nlink = 7 WHERE ino = {ino['file1']};
            UPDATE inode SET size = 10 WHERE ino = {ino['file2']};
            UPDATE dirent SET dir = {ino['a/b']} WHERE ino = {ino['a']};
            INSERT INTO dirent VALUES (1, CAST('ghost' AS BLOB), 999999, 999, 0);
            INSERT INTO extent SELECT ino, 100, 100, 50, segment, segment_start + 100, 0
                FROM extent WHERE ino = {ino['file3']} AND start = 0;
            UPDATE segment SET live = 1 WHERE id = (SELECT min(segment) FROM extent);
            UPDATE node SET used = used + 5 WHERE id = 0; {more}""")
        self.assertGreaterEqual(self.look(volume)["errors_found"], 8)
        return volume, sums, ino["file0"]

    def test_rows_that_went_bad_in_the_volume_file_come_back_from_the_nodes(self):
        volume, sums, _ = self.damaged(
            "DELETE FROM segment WHERE id = (SELECT max(segment) FROM extent)")
        self.assert_mended(self.fsck(volume, "-p", code=1))
        self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)

    def check_mended_in_place(self, syncs):
        volume, sums, orphan = self.damaged()
        volume.mount()
        for i in range(syncs):
            os.utime(volume.dir / "file4", (i, i))
            harness.fsync(volume.dir)
        os.link(volume.dir / "file1", volume.dir / "twin")  # Its record has the wrong count.
        volume.unmount()
        self.assert_mended(self.fsck(volume, "-y", code=1))

        found = harness.checksums(volume.mount())
        self.assertEqual(sorted(found.values()), sorted([*sums.values(), sums["file1"]]))
        self.assertEqual(found[f"lost+found/#{orphan}"], sums["file0"])
        self.assertEqual((volume.dir / "file1").stat().st_nlink, 2)
        volume.unmount()
        self.assert_whole(volume, found)

    def test_faults_that_reached_the_journal_are_mended(self):
        self.check_mended_in_place(syncs=0)

    def test_faults_that_reached_a_checkpoint_are_mended(self):
        self.check_mended_in_place(syncs=100)

    def test_unknown_files_are_left_alone(self):
        volume, sums = self.filled()
        volume.unmount()
        node, shard = volume.nodes[0], faults.shards_in(volume.nodes[0])[0]
        (node / "photos").mkdir()
        unknown = [node / "notes.txt", node / "photos/cat.jpg", node / "journal/diary",
                   node / "shards/readme", shard.with_name(shard.name + ".bak")]
        for path in unknown:
            path.parent.mkdir(exist_ok=True)
            path.write_text("mine")
        stray = shard.with_name(shard.name[:17] + "00000000.00")
        stray.write_bytes(shard.read_bytes())
        shard.unlink()
        self.look(volume)
        self.assert_mended(self.fsck(volume, "-y", "--deep", code=1))
        self.assertEqual(volume.json("scrub"), CLEAN)
        self.assertEqual((shard.exists(), stray.exists()), (True, False))
        self.assert_whole(volume, sums)
        self.assertEqual([path.read_text() for path in unknown], ["mine"] * len(unknown))


if __name__ == "__main__":
    harness.main()
