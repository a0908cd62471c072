"""Nodes and volume files from another time: stale, diverged, newer, or gone."""

import contextlib
import shutil
import sqlite3

import faults
import harness


class History(faults.Case):
    def test_stale_nodes_catch_up(self):
        volume, sums = self.filled()
        volume.unmount()
        old = [shutil.copytree(node, self.directory("old") / "node") for node in volume.nodes[:2]]
        sums.update(harness.fill(volume.mount(), 4, 300_000, prefix="new"))
        (volume.dir / "file0").unlink()
        del sums["file0"]
        volume.unmount()
        volume.delete_node(0, 1)
        for copy, node in zip(old, volume.nodes):
            copy.rename(node)
        self.assertEqual(harness.checksums(volume.mount()), sums)
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_whole(volume, sums)

    def test_an_old_volume_file_catches_up(self):
        volume, sums = self.filled()
        volume.unmount()
        old = volume.path.read_bytes()
        for files in (1, 100):  # Many syncs bring a checkpoint, which ends the old journal.
            volume.mount()
            for i in range(files):
                sums[f"new{i}"] = harness.write_random(volume.dir / f"new{i}", 3000, i, sync=True)
            volume.unmount()
            volume.path.write_bytes(old)
            self.assertEqual(self.look(volume, code=0), faults.CLEAN)
            self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)

    def test_a_divergence_is_refused_until_a_side_is_chosen(self):
        for keep in (0, 1):
            volume = self.volume(4, "--data", "2", "--parity", "2")
            sums = harness.fill(volume.mount(), 2, 100_000)
            volume.unmount()
            common, sides = volume.path.read_bytes(), []
            for away in ((2, 3), (0, 1)):
                volume.path.write_bytes(common)
                with volume.nodes_away(*away):
                    volume.mount("norepair")
                    sides.append({**sums, **harness.fill(volume.dir, 2, 9000, f"side{away[0]}")})
                    volume.unmount()

            before = faults.snapshot(volume)
            refusal = volume.run("mount", volume.dir, code=1).stderr
            for word in ("split", "recover", *map(str, volume.nodes)):
                self.assertIn(word, refusal)
            volume.run("fsck", "-y", code=8)
            self.assertEqual(faults.snapshot(volume), before)
            volume.run("recover", "--force", *volume.nodes, code=1)

            volume.run("recover", "--force", *volume.nodes[2 * keep:2 * keep + 2])
            self.assertEqual(harness.checksums(volume.mount()), sides[keep])
            volume.wait_for("healthy")
            volume.unmount()
            self.assertEqual(self.fsck(volume, "--deep"), faults.CLEAN)
            volume.delete_file()
            volume.delete_node(2 * keep, 2 * keep + 1)
            volume.run("recover", "--force", *(node for node in volume.nodes if node.exists()))
            self.assert_holds(volume, sides[keep], "ro")

    def test_a_newer_format_is_refused_and_left_as_it_is(self):
        volume, sums = self.filled()
        volume.unmount()

        def set_version(path, version):
            if path != volume.path:
                return faults.set_format_version(path, version)
            with contextlib.closing(sqlite3.connect(path)) as database:
                database.execute(f"PRAGMA user_version = {version}")
            faults.sum_pages(path)

        node = volume.nodes[3]
        for path, version in ((node / "label", 1), (node / "root", 2), (volume.path, 2)):
            set_version(path, version + 1)
            before = faults.snapshot(volume)
            self.assertIn("newer", volume.run("mount", volume.dir, code=1).stderr)
            self.assertIn("newer", volume.run("fsck", "-y", code=8).stderr)
            self.assertEqual(faults.snapshot(volume), before)
            set_version(path, version)
        self.assert_whole(volume, sums)

    def lose_the_file_while_mounted(self):
        volume, sums = self.filled()
        volume.delete_file()
        sums.update(harness.fill(volume.dir, 3, 300_000, prefix="after"))
        harness.wait_until(lambda: "was deleted" in volume.log(), "the daemon to say so")
        self.assertEqual(volume.status()["state"], "healthy")
        return volume, sums

    def test_a_volume_file_deleted_under_a_mount_is_written_again(self):
        volume, sums = self.lose_the_file_while_mounted()
        volume.unmount()
        self.assert_holds(volume, sums)
        self.assert_whole(volume, sums)

    def test_a_volume_file_deleted_before_a_kill_is_recovered(self):
        volume, sums = self.lose_the_file_while_mounted()
        volume.run("recover", *volume.nodes, code=1)  # The nodes are in use.
        volume.kill()
        volume.run("recover", *reversed(volume.nodes))
        self.assert_whole(volume, sums)


if __name__ == "__main__":
    harness.main()
