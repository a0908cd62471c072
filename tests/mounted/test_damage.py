"""Damage on the nodes: reading around it, mending it, and what is left when it is too much."""

import os
import shutil
import signal

import faults
import harness
from faults import BLOCK, CLEAN
from harness import KIB, MIB


class TwoNodes(faults.Case):
    """Every file on two nodes of 4+2, labels, roots and journals included."""

    def damaged(self, damage, mounted):
        volume, sums = self.filled()
        volume.remount("norepair")
        sums.update(harness.fill(volume.dir, 3, 5000, prefix="small"))
        if not mounted:
            volume.unmount()
        # One of the two holds the newest records.
        first = max(range(6), key=lambda i: [path.name for path in
                                             faults.files_in(volume.nodes[i] / "journal")][-1:])
        damage(faults.files_in(volume.nodes[first], volume.nodes[first - 1]))
        return volume, sums, ((first + 1) % 6, (first + 2) % 6)

    def check_fsck(self, damage):
        volume, sums, others = self.damaged(damage, mounted=False)
        self.assertEqual(self.look(volume, "--deep")["lost_files"], [])
        self.assert_holds(volume, sums, "ro")
        self.assert_mended(self.fsck(volume, "-y", "--deep", code=1))
        self.assert_whole(volume, sums, others)

    def check_scrub(self, damage):
        volume, sums, others = self.damaged(damage, mounted=True)
        harness.evict(volume.dir)
        self.assertEqual(harness.checksums(volume.dir), sums)
        self.assert_mended(volume.json("scrub"))
        self.assertEqual(volume.json("scrub"), CLEAN)
        volume.unmount()
        self.assert_whole(volume, sums, others)

    def test_fsck_mends_scrambled_files(self):
        self.check_fsck(faults.scramble)

    def test_fsck_mends_flipped_bits(self):
        self.check_fsck(faults.flip_each_block)

    def test_fsck_mends_files_cut_short(self):
        self.check_fsck(faults.cut_short)

    def test_fsck_mends_swapped_files(self):
        self.check_fsck(faults.swap)

    def test_scrub_mends_scrambled_files(self):
        self.check_scrub(faults.scramble)

    def test_scrub_mends_flipped_bits(self):
        self.check_scrub(faults.flip_each_block)

    def test_scrub_mends_files_cut_short(self):
        self.check_scrub(faults.cut_short)

    def test_scrub_mends_swapped_files(self):
        self.check_scrub(faults.swap)

    def test_files_swapped_with_their_like_on_the_other_node(self):
        def swap_like(paths):
            for kind in {path.name[:16] for path in paths}:
                faults.swap([path for path in paths if path.name[:16] == kind])

        self.check_fsck(swap_like)
        self.check_scrub(swap_like)


class Mending(faults.Case):
    def test_a_read_mends_what_it_meets(self):
        volume, sums = self.filled()
        volume.unmount()
        shards = faults.files_in(volume.nodes[0], pattern="*.0[0-3]")
        sound = {path: path.read_bytes() for path in shards if path.stat().st_size > 64 * KIB}
        self.assertTrue(sound)
        for path in sound:
            faults.flip(path, BLOCK + 5)
        self.assertEqual(harness.checksums(volume.mount()), sums)
        harness.wait_until(lambda: all(path.read_bytes() == sound[path] for path in sound),
                           "the shards to be mended")
        errors = [node["checksum_errors"] for node in volume.wait_for("healthy")["nodes"]]
        self.assertEqual(errors, [len(sound), 0, 0, 0, 0, 0])
        volume.unmount()

    def test_more_than_r_shards_can_be_bad_in_different_places(self):
        volume, sums = self.filled()
        volume.unmount()
        for path in faults.shards_in(*volume.nodes):
            index = int(path.suffix[1:])
            if path.stat().st_size > 64 * KIB and index < 4:
                faults.flip(path, BLOCK * (1 + index))
        self.assert_holds(volume, sums, "ro")
        self.assert_mended(volume.json("scrub"))
        self.assert_whole(volume, sums)

    def test_a_scrub_goes_on_where_it_was_stopped(self):
        volume, sums = self.filled(files=12, size=MIB)
        volume.unmount()
        shards = sorted(faults.shards_in(volume.nodes[0]), key=lambda path: path.name)
        sound = [path.read_bytes() for path in shards]
        for path in shards:
            faults.flip(path, BLOCK)
        volume.mount("norepair", "repair_rate=512K")  # Mending is what holds the scrub back.
        scrub = self.spawn(harness.PIGGYFS, "scrub", volume.path)
        harness.wait_until(lambda: shards[9].read_bytes() == sound[9], "ten shards to be mended")
        scrub.send_signal(signal.SIGINT)
        self.assertNotEqual(scrub.wait(), 0)
        volume.unmount()
        left = sum(path.read_bytes() != data for path, data in zip(shards, sound))
        self.assertGreater(left, 0)

        # On another node, since the first is suspect by now, and is read again from its start.
        faults.flip(min(faults.shards_in(volume.nodes[1]), key=lambda path: path.name), BLOCK)
        volume.mount("norepair")
        self.assertEqual(volume.json("scrub")["errors_fixed"], left)
        self.assertEqual(volume.json("scrub")["errors_fixed"], 1)
        volume.unmount()
        self.assert_whole(volume, sums)

    def test_a_node_that_keeps_failing_is_faulty_until_cleared(self):
        harness.need_tools("chattr")
        disk = self.loop_disk(64 * MIB)
        volume, sums = self.filled([disk.dir / "node", *(self.directory("n") for _ in range(5))])
        node = volume.nodes[0]
        folders = [node, *(path for path in node.rglob("*") if path.is_dir())]
        harness.run("chattr", "+i", *folders)
        sums.update(harness.fill(volume.dir, 4, MIB, prefix="failing"))
        status = volume.wait_for(lambda status: status["nodes"][0]["state"] == "faulty")
        self.assertNotEqual(status["state"], "healthy")
        self.assertEqual([n["io_errors"] > 0 for n in status["nodes"]], [True] + [False] * 5)

        harness.run("chattr", "-i", *folders)
        volume.remount()
        held = set(faults.shards_in(node))
        sums.update(harness.fill(volume.dir, 2, MIB, prefix="faulty"))
        self.assertEqual(volume.status()["nodes"][0]["state"], "faulty")
        self.assertLessEqual(set(faults.shards_in(node)), held)

        volume.run("node clear", node)
        sums.update(harness.fill(volume.dir, 2, MIB, prefix="cleared"))
        volume.wait_for("healthy")
        self.assertTrue(set(faults.shards_in(node)) - held)
        volume.unmount()
        self.assert_whole(volume, sums)


class PastTolerance(faults.Case):
    def test_only_the_lost_bytes_fail_and_the_rest_is_repaired(self):
        volume, sums = self.filled(files=30, size=40_000)
        os.link(volume.dir / "file0", volume.dir / "twin")
        sums["twin"] = sums["file0"]
        contents = {name: (volume.dir / name).read_bytes() for name in sums}
        volume.unmount()

        # The segment that holds file0 loses its first data shard and both parities.
        first = next(path for path in faults.shards_in(*volume.nodes)
                     if contents["file0"][:100] in path.read_bytes())
        gone = {path: path.read_bytes() for path in faults.shards_in(*volume.nodes)
                if path.stem == first.stem and path.suffix in (first.suffix, ".04", ".05")}
        lost = {name for name, data in contents.items() if data[:64] in gone[first]}
        others = [path for path in faults.shards_in(volume.nodes[0]) if path.stem != first.stem]
        for path in (*gone, *others):
            path.unlink()
        self.assertEqual(lost, {"file0", "twin", "file1"})
        named = sorted(f"/{name}" for name in lost)

        self.assertEqual(self.look(volume)["lost_files"], named)
        volume.mount("norepair")
        status = volume.json("status", code=2)
        self.assertEqual((status["state"], status["lost_files"]), ("failed", named))
        self.assertEqual(faults.unreadable(volume.dir, sums), lost)
        with open(volume.dir / "file1", "rb", buffering=0) as file:
            sound_from = -(40_000 - 64 * KIB) // BLOCK * BLOCK + BLOCK
            file.seek(sound_from)
            self.assertEqual(file.read(), contents["file1"][sound_from:])
        volume.run("repair", code=1)
        self.assertTrue(all(path.exists() for path in others))
        sums.update(harness.fill(volume.dir, 1, 300_000, prefix="new"))
        volume.unmount()
        self.assertEqual(self.fsck(volume, "-y", "--deep", code=4)["lost_files"], named)

        first.write_bytes(gone[first])
        self.assert_mended(self.fsck(volume, "-y", code=1))
        self.assert_whole(volume, sums)

    def test_files_come_back_when_a_node_does(self):
        volume, sums = self.filled(files=40, size=30_000)
        volume.unmount()
        kept = self.directory("kept") / "node"
        volume.nodes[0].rename(kept)
        volume.delete_node(1, 2)
        volume.mount("norepair")
        lost = faults.unreadable(volume.dir, sums)
        self.assertTrue(0 < len(lost) < len(sums))
        self.assertEqual(volume.status()["lost_files"], sorted(f"/{name}" for name in lost))
        sums.update(harness.fill(volume.dir, 1, 300_000, prefix="new"))

        kept.rename(volume.nodes[0])
        volume.wait_for("degraded")
        self.assertEqual(harness.checksums(volume.dir), sums)
        volume.run("repair")
        volume.unmount()
        self.assert_whole(volume, sums)

    def test_files_come_back_when_a_node_is_restored_over_its_replacement(self):
        volume, sums = self.filled()
        volume.unmount()
        kept = shutil.copytree(volume.nodes[0], self.directory("kept") / "node")
        volume.delete_node(0, 1, 2)
        volume.mount()
        volume.run("repair", code=1)
        self.assertEqual(volume.status()["state"], "failed")
        volume.unmount()
        volume.delete_node(0)
        kept.rename(volume.nodes[0])
        self.assertEqual(harness.checksums(volume.mount()), sums)
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_whole(volume, sums)


if __name__ == "__main__":
    harness.main()
