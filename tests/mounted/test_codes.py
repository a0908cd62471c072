"""`piggyfs codes`, the documents made from it, and a mounted volume of every code."""

import functools
import json
import re
import sys

import harness
from harness import MIB

DOCS = harness.SOURCE / "docs"

# A shape for each code, all from the table.
VOLUMES = [
    ("rs", 4, 2, 1), ("pb1", 4, 2, 4), ("pb2", 6, 3, 6), ("pb3", 4, 2, 8), ("pb-binary", 6, 3, 8),
    ("pb-zigzag", 4, 2, 16), ("pb-all", 4, 2, 8), ("pb-all2", 8, 4, 8), ("zigzag", 4, 2, 8),
    ("evenodd", 6, 2, 6), ("rdp", 4, 2, 4), ("rotated-rs", 4, 2, 2), ("lrc", 6, 3, 1),
    ("pm-msr", 3, 2, 2), ("less", 6, 3, 3), ("clay", 6, 3, 27), ("pb-gray", 4, 2, 8),
    ("pb-radix", 6, 3, 9),
]


def known_reads():
    """{(code, k, r, alpha): sub-chunks read to repair each node}"""
    lines = (harness.SOURCE / "tests" / "unit" / "codec_table.txt").read_text().splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    return {(row[0], *map(int, row[1:4])): [int(n) for n in row[5:]] for row in rows}


@functools.cache
def listing(k, r):
    rows = json.loads(harness.piggyfs("codes", "--json", "--data", k, "--parity", r).stdout)
    return {(row["name"], row["k"], row["r"], row["alpha"]): row for row in rows}


class Listing(harness.Case):
    def test_every_known_row_is_listed_with_no_more_reads(self):
        for key, reads in known_reads().items():
            row = listing(*key[1:3])[key]
            self.assertEqual(len(row["reads_per_node"]), len(reads), key)
            self.assertLessEqual(sum(row["reads_per_node"]), sum(reads), key)
            self.assertEqual(row["mds"], key[0] != "lrc", key)

    def test_counts_are_by_node(self):
        row = listing(4, 2)["pb1", 4, 2, 4]
        self.assertEqual(row["reads_per_node"], [12, 12, 12, 12, 16, 13])
        self.assertEqual(row["helpers_per_node"], [5, 5, 5, 5, 4, 5])
        self.assertEqual(sum(listing(4, 2)["pb-gray", 4, 2, 8]["runs_per_node"]), 50)

    def test_one_code_is_the_default(self):
        for solid, spinning in ((("pb-all", 4, 2, 8), ("pb-gray", 4, 2, 8)),
                                (("pb-radix", 10, 4, 16), ("less", 10, 4, 4)),
                                (("pb-all", 2, 5, 8), ("pb-gray", 2, 5, 8)),
                                (("rs", 4, 1, 1),) * 2, (("rs", 1, 2, 1),) * 2):
            rows = listing(*solid[1:3])
            self.assertEqual([key for key in rows if rows[key]["default"]], [solid])
            self.assertEqual([key for key in rows if rows[key]["default_spinning"]], [spinning])

    def test_create_says_which_code_it_picked_and_why(self):
        volume = self.volume(14, create=False)
        said = volume.run("create", *volume.nodes).stderr
        if "spinning" in said:  # The tests run on such a disk.
            self.assertRegex(said, r"the code is less because .* seeks .* 5\d% as long")
        else:
            self.assertRegex(said, r"the code is pb-radix because .* bytes.* read 39% of")
        volume = self.volume(5, create=False)
        said = volume.run("create", *volume.nodes, "--code", "rs").stderr
        self.assertNotIn("the code is", said)
        volume = self.volume(5, create=False)
        said = volume.run("create", *volume.nodes, "--shard-size", "4K").stderr
        self.assertIn("costs no less", said)

    def test_the_table_gives_the_catch_in_a_code(self):
        table = harness.piggyfs("codes", "--data", 3, "--parity", 3).stdout
        self.assertRegex(table, r"\nlrc +1 +2.00x +2 .* not MDS\n")
        self.assertRegex(table, r"\npm-msr .* 1.667 +5.0  sends 0.556\n")

    def test_an_impossible_shape_is_refused(self):
        self.assertIn("64", harness.piggyfs("codes", "--data", 63, code=1).stderr)
        harness.piggyfs("codes", "--parity", 0, code=2)

    def test_the_manual_and_the_charts_are_current(self):
        manual = (DOCS / "codes.md").read_text(encoding="utf-8")
        command, shown = re.search(r"\$ piggyfs (.*?)\n(.*?)```", manual, re.S).groups()
        self.assertEqual(harness.piggyfs(*command.split()).stdout, shown)
        harness.run(sys.executable, DOCS / "charts.py", harness.PIGGYFS, self.scratch)
        for name in "comparison.svg", "reads.svg":
            self.assertEqual(harness.checksum(self.scratch / name), harness.checksum(DOCS / name),
                             f"{name} is stale: run make charts")

    def test_every_code_has_a_volume_below(self):
        names = {key[0] for key in known_reads()}
        self.assertEqual({key[0] for key in VOLUMES}, names)


class Volumes(harness.Case):
    def check_code(self, key):
        name, k, r, alpha = key
        n, tolerance = k + r, listing(k, r)[key]["tolerance"]
        volume = self.volume(n, "--data", k, "--parity", r, "--code", f"{name}:{alpha}",
                             "--shard-size", MIB)
        # Roles rotate, so over whole turns of n segments a node takes each role equally often.
        sums = harness.fill(volume.mount(), files=harness.sized(1, 4) * n, size=k * MIB)
        self.assertEqual(volume.status()["tolerance"], tolerance)
        volume.remount("norepair")

        harness.evict(*volume.nodes)
        before = volume.io()["read_bytes"]
        # A commit may have cut a segment short, and then the turns are not whole.
        shards = [(int(path.suffix[1:]), found.st_size)
                  for path, found in harness.file_stats(volume.nodes[0] / "shards").items()]
        volume.delete_node(0)
        repair = volume.json("repair")
        from_disk = volume.io()["read_bytes"] - before
        self.assertEqual(volume.status()["state"], "healthy")
        reads = known_reads()[key]
        expected = (sum(reads[role] * size for role, size in shards)
                    / sum(k * alpha * size for _, size in shards))
        self.assertGreater(repair["rebuilt_bytes"], n * MIB * 0.9)
        self.assertAlmostEqual(repair["read_bytes"] / repair["rs_read_bytes"], expected, delta=0.04)
        if from_disk:  # The kernel counts nothing on a filesystem in memory.
            self.assertAlmostEqual(from_disk / repair["rs_read_bytes"], expected, delta=0.04)

        volume.unmount()
        volume.delete_node(*range(1, 1 + tolerance))
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        volume.unmount()


for _key in VOLUMES:
    setattr(Volumes, f"test_{_key[0].replace('-', '_')}_heals_with_its_reads",
            lambda self, key=_key: self.check_code(key))

if __name__ == "__main__":
    harness.main()
