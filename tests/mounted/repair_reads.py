"""pb-radix on real mounts, at sizes that take minutes: `make check-repair`. It prints what the
kernel counts of each repair's reads, as a share of Reed-Solomon's."""

import itertools
from statistics import mean

import harness
from harness import MIB
from test_codes import known_reads


class Repairs(harness.Case):
    timeout = 3600

    def filled(self, k, r, shard_bytes, turns):
        """Roles rotate, so in a turn of k + r segments a node takes each once."""
        self.k, self.n = k, k + r
        volume = self.volume(self.n, "--data", k, "--parity", r, "--code", "pb-radix",
                             "--shard-size", shard_bytes)
        sums = harness.fill(volume.mount(), files=turns * self.n, size=k * shard_bytes)
        volume.unmount()
        return volume, sums

    def measure(self, volume, what, lost, code=0):
        """Reed-Solomon reads k shards of a segment, however many it rebuilds."""
        volume.mount("norepair")
        harness.evict(*(node for node in volume.nodes if node.is_dir()))
        shards = harness.tree_bytes(volume.nodes[lost[0]] / "shards")
        volume.delete_node(*lost)
        before = volume.io()["read_bytes"]
        volume.run("repair", code=code)
        share = (volume.io()["read_bytes"] - before) / (self.k * shards)
        volume.unmount()
        if not share:
            self.skipTest("the kernel counts no reads from the scratch directory's filesystem")
        self.assertEqual(harness.tree_bytes(volume.nodes[lost[0]] / "shards"), shards)
        print(f"{self.k}+{self.n - self.k}, {what}: {share:.4f}", flush=True)
        return share

    def check_reads(self, k, r, most):
        volume, sums = self.filled(k, r, 4 * MIB, turns=2)
        counted = mean(known_reads()["pb-radix", k, r, r * r]) / (k * r * r)
        self.assertAlmostEqual(self.measure(volume, "one node", [0]) / counted, 1, delta=0.03)

        # Which roles are lost together depends only on how far apart the nodes are.
        for other in range(1, self.n // 2 + 1):
            self.assertLess(self.measure(volume, f"nodes 0 and {other}", [0, other]), most)
        with volume.nodes_away(1):
            volume.nodes[1].touch()  # Or the repair would make it again.
            self.assertLess(self.measure(volume, "node 0 with 1 away", [0], code=1), most)
            volume.nodes[1].unlink()

        volume.run("repair")  # Node 1 has missed an epoch.
        volume.run("fsck", "--deep")
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        volume.unmount()

    def check_every_loss(self, k, r):
        volume, sums = self.filled(k, r, 64 * harness.KIB, turns=1)
        for away in itertools.combinations(range(k + r), r):
            with volume.nodes_away(*away):
                self.assertEqual(harness.checksums(volume.mount("ro")), sums, away)
                volume.unmount()

    def test_reads_of_6_and_3(self):
        self.check_reads(6, 3, most=1)

    def test_reads_of_10_and_4(self):
        self.check_reads(10, 4, most=0.9)

    def test_any_3_of_9_nodes_can_be_missing(self):
        self.check_every_loss(6, 3)

    def test_any_4_of_14_nodes_can_be_missing(self):
        self.check_every_loss(10, 4)


if __name__ == "__main__":
    harness.main()
