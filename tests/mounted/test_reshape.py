"""Adding, replacing and removing nodes, recoding and rebalancing."""

import itertools
import os
import pty
import random
import time

import harness
from harness import MIB, sized
from workload import Busy, read_screen, verify


def paths(volume):
    return [node["path"] for node in volume.status()["nodes"]]


class Reshape(harness.Case):
    def filled(self, nodes=6, *options):
        volume = self.volume(nodes, "--shard-size", "64K", *options)
        return volume, harness.fill(volume.mount(), 8, sized(2 * MIB, 32 * MIB))

    def under_fire(self, volume, sums, rng, command, *args):
        """Mount, and run a step under a writer, killing the daemon at random points and once
        it is done. Returns how many kills interrupted it."""
        kills = sized(2, 10)
        for attempt in itertools.count():
            verify(volume.mount(), sums)
            self.assertGreaterEqual(volume.status()["tolerance"], 2)
            with Busy(volume.dir, sums, seed=rng.random()) as busy:
                screen, terminal = pty.openpty()
                self.addCleanup(os.close, screen)
                step = self.spawn(harness.PIGGYFS, *command.split(), volume.dir, *args,
                                  stderr=terminal)
                os.close(terminal)
                # The progress bar shows that the data has begun to move.
                errors = read_screen(screen, "%" if attempt < kills else None)
                time.sleep(rng.uniform(0, sized(0.05, 1)))
                busy.expect_errors()
                volume.kill(detach=False)
                errors += read_screen(screen)
            # The daemon resumes by itself, and may finish before the command is repeated.
            if step.wait() == 0 or (attempt and "has left it already" in errors):
                return attempt
            self.assertLess(attempt, kills, errors)
            self.assertIn("again to resume", errors)

    def test_years_of_changes_under_a_writer_and_kills(self):
        seed = int(os.environ.get("PIGGYFS_SEED", random.getrandbits(32)))
        print(f"PIGGYFS_SEED={seed}", flush=True)
        rng = random.Random(seed)
        volume, sums = self.filled()
        old, new = volume.nodes, [volume.path.parent / f"new{i}" for i in range(5)]
        volume.unmount()

        kills = [
            self.under_fire(volume, sums, rng, "node add", *new[:4]),
            self.under_fire(volume, sums, rng, "node replace", old[0], new[4]),
            self.under_fire(volume, sums, rng, "recode", "--data", 6, "--parity", 3),
            self.under_fire(volume, sums, rng, "node remove", old[1]),
        ]
        print(f"kills that interrupted each step: {kills}", flush=True)
        self.assertGreater(sum(kills), 0)
        volume.nodes = old[2:] + new
        volume.mount()
        status = volume.wait_for("healthy")
        self.assertCountEqual(paths(volume), map(str, volume.nodes))
        self.assertEqual((status["code"]["k"], status["code"]["r"], status["tolerance"]), (6, 3, 3))

        volume.kill()
        volume.delete_file()
        harness.run("rm", "-rf", *old[:2])
        rng.shuffle(volume.nodes)
        volume.delete_node(0, 1, 2)
        volume.run("recover", *volume.nodes[3:])
        verify(volume.mount(), sums)
        volume.wait_for("healthy")
        volume.unmount()
        volume.run("fsck", "--deep")

    def test_the_same_steps_work_on_a_volume_that_is_not_mounted(self):
        volume, sums = self.filled(4)
        volume.unmount()
        old, new = volume.nodes, [volume.path.parent / f"new{i}" for i in range(3)]
        volume.run("node add", *new[:2])
        self.assertTrue(all(node["used_bytes"] > MIB for node in volume.status()["nodes"]))
        volume.run("node replace", old[0], new[2])
        volume.run("node remove", old[1])
        volume.run("recode", "--data", 3, "--code", "pb1")
        volume.run("node clear", new[0])
        self.assertEqual(volume.status()["code"]["name"], "pb1")
        harness.run("rm", "-rf", *old)
        verify(volume.mount("ro"), sums)

    def test_replace_copies_a_node_that_is_there_and_repairs_one_that_is_not(self):
        volume, sums = self.filled()
        volume.remount("norepair")
        for index, least, most in (0, 1, 1.2), (1, 2.4, 2.9):
            before = {node["path"]: node for node in volume.status()["nodes"]}
            old, new = volume.nodes[index], volume.path.parent / f"new{index}"
            if index:
                volume.delete_node(index)
            read = volume.io()["rchar"]
            volume.run("node replace", old, new)
            read = (volume.io()["rchar"] - read) / before[str(old)]["used_bytes"]
            self.assertTrue(least * 0.8 <= read <= most, f"it read {read} times the node's bytes")
        volume.unmount()
        volume.delete_node(0, 2, 3)
        verify(volume.mount("ro"), sums)

    def test_rebalance_widens_what_was_written_while_a_node_was_away(self):
        volume = self.volume(5, "--shard-size", "256K")
        with volume.nodes_away(0):
            sums = harness.fill(volume.mount("norepair"), 4, 6 * MIB)
            volume.unmount()
        self.assertGreater(harness.tree_bytes(*volume.nodes), 2 * 24 * MIB)
        volume.run("rebalance")
        used = [node["used_bytes"] for node in volume.status()["nodes"]]
        self.assertLess(sum(used), 1.1 * 5 / 3 * 24 * MIB)
        self.assertLess(max(used), 1.1 * min(used))
        verify(volume.mount(), sums)

    def test_what_cannot_succeed_is_refused_before_anything_moves(self):
        disks = [self.tmpfs(48 * MIB) / "node" for _ in range(3)]
        volume = self.volume(disks, "--shard-size", "256K")
        sums = harness.fill(volume.mount(), 6, 10 * MIB)
        volume.remount()
        foreign = self.directory("foreign")
        (foreign / "photo").touch()
        before = [harness.checksums(node / "shards") for node in disks]

        for pattern, command, *args in (
                ("room", "node remove", disks[0]),
                ("room", "node replace", disks[0], self.tmpfs(6 * MIB) / "node"),
                ("room", "recode", "--data", 1, "--parity", 2),
                ("node", "recode", "--data", 4),
                ("raid5", "recode", "--code", "raid5"),
                ("not empty", "node add", foreign),
                ("inside", "node add", volume.dir / "node"),
                ("inside", "node add", disks[0] / "node"),
                ("already|same|twice", "node replace", disks[0], disks[1])):
            with self.subTest(command, args=args):
                self.assertRegex(volume.run(command, *args, code=1).stderr, pattern)
        self.assertEqual([harness.checksums(node / "shards") for node in disks], before)
        self.assertEqual([node["state"] for node in volume.status()["nodes"]], ["ok"] * 3)
        verify(volume.dir, sums)

        pair = self.volume(2)
        self.assertIn("node", pair.run("node remove", pair.nodes[0], code=1).stderr)
        self.assertEqual(len(paths(pair)), 2)


if __name__ == "__main__":
    harness.main()
