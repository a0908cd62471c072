"""A volume with so many segments that it is not listed whole, or so many lost files that status
does not hold them all."""

import os
import shutil

import faults
import harness
from harness import KIB

SEGMENTS, FILES = 8400, 10_500


class Large(faults.Case):
    def test_what_goes_missing_is_found_and_rebuilt(self):
        harness.need_root()
        nodes = [self.tmpfs(256 * harness.MIB) / "node" for _ in range(3)]
        volume = self.volume(nodes, "--shard-size", "4K")
        sums = harness.fill(volume.mount(), 4, SEGMENTS * 8 * KIB // 4)
        volume.unmount()
        self.assertTrue((nodes[0] / ".piggyfs-ledger").exists())
        self.assertEqual(volume.status()["state"], "healthy")

        shards = sorted(faults.shards_in(nodes[1]))
        shards[1000].unlink()
        status = volume.status()
        self.assertEqual((status["tolerance"], status["repair"]["pending_shards"]), (0, 1))
        volume.mount()
        harness.wait_until(shards[1000].exists, "the shard to be rebuilt")
        volume.wait_for("healthy")

        volume.remount("norepair")
        volume.wait_for("healthy")
        shutil.rmtree(shards[5000].parent)
        self.assertEqual(volume.status()["tolerance"], 0)
        volume.run("repair")
        self.assertEqual(volume.status()["tolerance"], 1)

        volume.unmount()
        volume.delete_node(2)
        volume.mount()
        volume.wait_for("healthy")
        volume.unmount()
        self.assertEqual(self.fsck(volume), faults.CLEAN)
        volume.delete_node(0)
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        volume.unmount()

    def test_status_counts_all_lost_files_and_json_lists_them(self):
        volume = self.volume(2)
        top = volume.mount()
        names = {f"/file{number}" for number in range(FILES)}
        for name in names:
            (top / name[1:]).write_bytes(b"x")
        os.link(top / "file0", top / "twin")
        volume.unmount()
        for shard in faults.shards_in(*volume.nodes):
            shard.unlink()

        for mounted in False, True:
            if mounted:
                volume.mount("ro")
            text = volume.run("status", code=2).stdout
            self.assertIn(f"{FILES + 1} files cannot be read in full", text)
            self.assertEqual(text.count("\n  /"), 100)
            self.assertIn(f"and {FILES + 1 - 100} more", text)
            self.assertIn(f"}} {FILES + 1}\n", volume.run("status", "--prometheus", code=2).stdout)
            status = volume.status()
            self.assertEqual(sorted(status["lost_files"]), sorted(names | {"/twin"}))
            self.assertEqual(status["lost_files_count"], FILES + 1)
            self.assertTrue(status["lost_files_complete"])
        volume.unmount()


if __name__ == "__main__":
    harness.main()
