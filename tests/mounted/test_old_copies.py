"""Only the data nodes, or only the journal nodes, are put back from old copies. Nothing is given up
unasked, and nodes that were merely away are not taken for such copies."""

import shutil

import faults
import harness
from harness import KIB, MIB


class OldCopies(faults.Case):
    def setUp(self):
        """2+1 with two journal nodes and one file, unmounted."""
        super().setUp()
        self.pool = self.volume(3)
        self.data = list(self.pool.nodes)
        self.journal = [self.directory("ssd") / "journal" for _ in range(2)]
        self.pool.run("node add", "--journal", *self.journal)
        self.pool.nodes = self.data + self.journal
        self.pool.mount()
        self.first = self.write("first")
        self.pool.unmount()

    def write(self, name, size=2 * MIB):
        return {name: harness.write_random(self.pool.dir / name, size, len(name), sync=True)}

    def copy(self, nodes):
        return {node: shutil.copytree(node, self.directory("copy") / "node") for node in nodes}

    def put_back(self, copies):
        for node, copy in copies.items():
            shutil.rmtree(node)
            copy.rename(node)

    def on_nodes(self):
        return {path: was for path, was in faults.snapshot(self.pool).items()
                if any(path.is_relative_to(node) for node in self.pool.nodes)}

    def assert_writable_with(self, sums, *options):
        self.assertEqual(harness.checksums(self.pool.mount(*options)), sums)
        self.assertFalse(self.pool.status()["read_only"])
        self.pool.unmount()

    def assert_read_only_for_old_copies(self):
        before = self.on_nodes()
        self.pool.mount()
        status = self.pool.status()
        self.assertTrue(status["read_only"])
        self.assertNotEqual(status["state"], "healthy")
        self.assertIn("old copies", self.pool.run("status", code=None).stdout)
        self.pool.unmount()
        self.assertEqual(self.on_nodes(), before)

    def put_back_data_nodes(self, stop):
        copies = self.copy(self.data)
        (self.pool.mount() / "first").unlink()
        second = self.write("second")
        stop()
        self.put_back(copies)
        before = self.on_nodes()
        self.assertIn("recover --force", self.pool.run("mount", self.pool.dir, code=1).stderr)
        self.assertEqual(self.on_nodes(), before)
        return second

    def test_old_data_nodes_are_refused_until_recover_goes_back_to_them(self):
        self.put_back_data_nodes(self.pool.unmount)
        self.pool.run("recover", "--force", *self.pool.nodes)
        self.assert_writable_with(self.first)
        self.assertEqual(self.fsck(self.pool), faults.CLEAN)

    def test_old_data_nodes_beside_a_current_one_are_not_written(self):
        copies = self.copy(self.data[:2])
        (self.pool.mount() / "first").unlink()
        second = self.write("second")
        self.pool.unmount()
        current = self.copy(self.data[:2])
        self.put_back(copies)
        self.assert_read_only_for_old_copies()
        self.put_back(current)
        self.assert_writable_with(second)

    def test_after_a_crash_too_and_fsck_keeps_the_newer_tree(self):
        second = self.put_back_data_nodes(self.pool.kill)
        named = self.fsck(self.pool, "-y", code=None)["lost_files"]
        top = self.pool.mount()
        self.assertFalse(self.pool.status()["read_only"])
        self.assertEqual([path.name for path in top.iterdir()], ["second"])
        # Its bytes are lost, unless the timer's commits have put them all in the journal.
        self.assertEqual(named, [f"/{name}" for name in faults.unreadable(top, second)])

    def test_old_journal_nodes_and_volume_file_void_nothing(self):
        copies, file = self.copy(self.journal), self.pool.path.read_bytes()
        self.pool.mount()
        second = self.write("second")
        self.pool.unmount()
        current = self.copy(self.journal)
        self.put_back(copies)
        self.pool.path.write_bytes(file)
        self.assert_read_only_for_old_copies()
        self.put_back(current)
        self.assert_writable_with(self.first | second)

    def test_nodes_that_came_back_during_a_mount_can_be_old_copies_and_fsck_goes_on(self):
        copies, file = self.copy(self.journal), self.pool.path.read_bytes()
        with self.pool.nodes_away(3, 4):
            self.pool.mount("norepair")
        self.pool.wait_for(lambda status: status["journal"]["copies_on_data_nodes"] == 0)
        self.pool.unmount()
        self.put_back(copies)
        self.pool.path.write_bytes(file)
        self.assert_read_only_for_old_copies()
        self.fsck(self.pool, "-y", code=None)
        self.assert_writable_with(self.first)

    def test_nodes_that_were_away_for_a_mount_that_crashed_are_no_old_copies(self):
        sums = dict(self.first)
        for away in ((3, 4), (0, 3), (1, 2)):
            with self.pool.nodes_away(*away):
                self.pool.mount("norepair")
                sums |= self.write(f"without{away}", KIB)
                self.pool.kill()
            self.assert_writable_with(sums)

    def test_data_nodes_that_were_away_may_take_turns_with_the_other(self):
        with self.pool.nodes_away(1, 2):
            self.pool.mount("norepair")
            (self.pool.dir / "made").mkdir()
            self.pool.unmount()
        with self.pool.nodes_away(0):
            self.assertTrue((self.pool.mount("norepair") / "made").is_dir())
            self.assertFalse(self.pool.status()["read_only"])
            self.pool.unmount()


if __name__ == "__main__":
    harness.main()
