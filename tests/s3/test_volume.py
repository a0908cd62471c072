"""Mounted volumes on Ceph: healing, losses, recovery, bad weather, and what stays secret."""

import os
import shutil
import threading
import time
from pathlib import Path

import encrypted
import harness
import proxy
import service
from harness import MIB

TREE = harness.sized(harness.SOURCE / "fs" / "node", Path("/usr/include"))


class Case(harness.Case):
    def setUp(self):
        harness.need_fuse()
        self.bucket, self.wire = service.connect(self)
        super().setUp()

    def buckets(self, *indexes):
        return [f"s3://{self.bucket.name}/node{i}" for i in indexes]

    def shards(self, index):
        return self.bucket.sizes(f"node{index}/shards/")

    def lose(self, volume, *indexes):
        for index in indexes:
            if isinstance(volume.nodes[index], Path):
                volume.delete_node(index)
            else:
                self.bucket.wipe(f"node{index}/")

    def assert_holds(self, volume, sums):
        found = harness.checksums(volume.dir)
        self.assertEqual([name for name in sums if found.get(name) != sums[name]], [])

    def assert_no_secret(self, volume):
        texts = [volume.run("status", *form, code=None).stdout.encode()
                 for form in ([], ["--json"], ["--prometheus"])]
        texts.append(Path(f"/proc/{volume.pid}/cmdline").read_bytes())
        texts += [path.read_bytes() for path in volume.path.parent.iterdir() if path.is_file()]
        texts += [self.bucket.get(key) for key in self.bucket.sizes("node5/")
                  if key.count("/") == 1]
        self.assertIn(self.bucket.name.encode(), texts[0])
        for secret in service.cluster().secret, service.cluster().key:
            self.assertFalse(any(secret.encode() in text for text in texts))


class Story(Case):
    def fill(self, volume):
        shutil.copytree(TREE, volume.mount() / "tree", symlinks=True)
        sums = {f"tree/{name}": digest for name, digest in harness.checksums(TREE).items()}
        self.assertGreater(len(sums), 20)
        sums["large"] = harness.write_random(volume.dir / "large", harness.sized(48, 512) * MIB)
        volume.remount()
        return sums

    def heal(self, volume, index):
        """Delete every object of a node, and count at the proxy what its repair fetches."""
        volume.wait_for("healthy")
        lost = self.shards(index)
        self.wire.reset()
        self.lose(volume, index)
        if not harness.FULL:
            volume.status()  # It looks now, where the daemon by itself takes up to 15 s.
        harness.wait_until(lambda: lost.items() <= self.shards(index).items(), "the repair",
                           harness.sized(60, 600))
        fetched = self.wire.bytes_down
        counts = volume.wait_for("healthy")["repair"]
        self.assertAlmostEqual(counts["rebuilt_bytes"] / sum(lost.values()), 1, delta=0.05)
        return fetched / (4 * sum(lost.values()))

    def test_six_buckets(self):
        volume = self.volume(self.buckets(*range(6)))
        sums = self.fill(volume)
        share = self.heal(volume, 2)
        print(f"the repair fetched {share:.3f} of what Reed-Solomon would")
        self.assertTrue(0.6 < share <= 0.68, share)
        nodes = volume.status()["nodes"]
        self.assertTrue(all(node["requests"] and node["written_bytes"] for node in nodes))
        self.assertAlmostEqual(sum(node["read_bytes"] for node in nodes) / self.wire.bytes_down, 1,
                               delta=0.1)
        self.assert_no_secret(volume)

        sums.update(harness.fill(volume.dir, files=3, size=10_000))
        volume.kill()
        volume.delete_file()
        self.lose(volume, 0, 4)
        volume.run("recover", *reversed(volume.nodes))
        volume.mount("ro")
        self.assert_holds(volume, sums)
        volume.unmount()

    def test_encrypted_buckets_show_nothing_to_their_provider(self):
        volume = encrypted.volume(self, self.buckets(*range(4)), "--shard-size", "256K")
        volume.run("set", "compression=zstd")
        encrypted.write_secrets(volume.mount(), "a", (300, 1200_000))
        volume.run("snapshot create", "first")
        first = harness.checksums(volume.dir)
        encrypted.write_secrets(volume.dir, "b", (300,))
        sums = harness.checksums(volume.dir)
        volume.kill()
        self.assertEqual([key for key in self.bucket.sizes("node")
                          if encrypted.MARK in self.bucket.get(key)], [])

        volume.delete_file()
        self.lose(volume, 0, 3)
        volume.run("recover", *volume.nodes, "--force", key=None, code=1)
        volume.run("recover", *volume.nodes, "--force")
        volume.mount("ro")
        self.assert_holds(volume, sums)
        self.assertEqual(harness.checksums(volume.dir / ".snapshots/first"), first)

        replica = encrypted.volume(self, self.buckets(4, 5), "--shard-size", "256K")
        replica.run("set", "compression=zstd")
        harness.run("bash", "-o", "pipefail", "-c",
                    '"$0" send "$1" first | "$0" receive "$2" --key-file "$3"',
                    harness.PIGGYFS, volume.path, replica.path, replica.key)
        volume.unmount()
        replica.delete_file()
        self.bucket.wipe("node4/")
        replica.run("recover", *replica.nodes, "--force")
        self.assertEqual(harness.checksums(replica.mount("ro") / ".snapshots/first"), first)
        replica.unmount()

    def test_three_directories_and_three_buckets(self):
        home = self.directory("disks")
        volume = self.volume([home / name for name in "abc"] + self.buckets(3, 4, 5))
        volume.run("set", "compression=zstd")
        sums = self.fill(volume)
        space = volume.status()["space"]
        self.assertLess(space["stored_bytes"], space["data_bytes"])

        self.wire.reset()
        sums.update(harness.fill(volume.dir, files=1, size=10_000))
        self.assertEqual([target for _, target in self.wire.requests if "journal" in target], [])

        self.heal(volume, 3)
        volume.unmount()
        self.lose(volume, 1, 5)
        volume.delete_file()
        volume.run("recover", *volume.nodes)
        volume.mount("norepair")
        self.assert_holds(volume, sums)
        volume.unmount()


class Guards(Case):
    def test_a_second_writer_and_wrong_keys_are_refused(self):
        volume = self.volume(self.buckets(*range(6)))
        copy = self.volume(volume.nodes, create=False)
        shutil.copy(volume.path, copy.path)
        sums = harness.fill(volume.mount(), files=1, size=10_000)
        self.assertIn("in use", copy.run("mount", copy.dir, code=1).stderr)
        volume.unmount()

        before = self.bucket.sizes()
        wrong = {**os.environ, "AWS_SECRET_ACCESS_KEY": "not-the-secret"}
        for command, *args in ("status",), ("repair",), ("mount", volume.dir):
            done = volume.run(command, *args, env=wrong, code=(1, 2, 3))
            self.assertIn("credentials", done.stdout + done.stderr)
            self.assertNotIn("not-the-secret", done.stdout + done.stderr)
        self.assertEqual(self.bucket.sizes(), before)
        volume.mount()
        self.assert_holds(volume, sums)
        volume.unmount()

    def test_settings_may_name_files_by_relative_paths(self):
        volume, cluster = self.volume(self.buckets(0, 1)), service.cluster()
        keys = self.scratch / "keys"
        keys.write_text(f"[default]\naws_access_key_id = {cluster.key}\n"
                        f"aws_secret_access_key = {cluster.secret}\n")
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(self.scratch)
        volume.mount(env={"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": "",
                          "AWS_SHARED_CREDENTIALS_FILE": "keys"})
        self.assertEqual(volume.status()["state"], "healthy")
        volume.unmount()

    def test_refused_shards_are_asked_for_sparingly_and_leave_no_node_faulty(self):
        volume = self.volume(self.buckets(0, 1, 2), "--parity", "1")
        sums = {"file": harness.write_random(volume.mount() / "file", 3 * MIB)}
        volume.unmount()
        volume.mount("norepair")
        self.wire.reset()
        self.wire.faults = lambda asked: proxy.answer(403) if "/shards/" in asked.target else None
        with open(volume.dir / "file", "rb", buffering=0) as file:
            for _ in range(20):
                self.assertRaises(OSError, file.read, 4096)
        self.assertIn(self.wire.spoiled, range(100, 600))
        self.wire.faults = proxy.in_turn()
        self.assert_holds(volume, sums)
        self.assertNotIn("faulty", [node["state"] for node in volume.status()["nodes"]])
        volume.unmount()

    def test_fsync_does_not_wait_for_what_a_failed_put_left_to_be_deleted(self):
        for kind, size in ("shards", 3 * MIB), ("journal", 100):
            volume = self.volume(self.buckets(*(f"-{kind}{i}" for i in range(4))), "--data", "2",
                                 "--parity", "1")
            volume.mount("deadline=600")
            synced, waits = threading.Event(), []

            def hold(exchange):
                waits.append(synced.wait(20))
                return proxy.pass_through(exchange)

            refused = []

            def refuse(asked):
                """The first such object, however often it is tried."""
                if asked.method == "PUT" and f"/{kind}/" in asked.target and not refused:
                    refused.append(asked.target)
                if asked.method == "PUT" and asked.target in refused:
                    return proxy.answer(403, "QuotaExceeded")
                return None

            delay = proxy.in_turn(hold, when=lambda asked: (
                asked.method == "DELETE" and ".piggyfs-" not in asked.target))
            self.wire.faults = lambda asked: refuse(asked) or delay(asked)
            sums = {"file": harness.write_random(volume.dir / "file", size, sync=True)}
            synced.set()
            harness.wait_until(lambda: waits, "the deletion")
            self.assertEqual(waits, [True])
            self.assert_holds(volume, sums)
            volume.unmount()


class Weather(Case):
    """Sorts last: for half a minute after its gateway is killed, Ceph is slow to make a bucket."""

    def write_while(self, volume, sums, going):
        """Only what was synced is expected back. An outage may fail a call, and nothing more."""
        while going():
            name = f"file{len(sums)}"
            size = (10_000, 3 * MIB, harness.sized(200_000, 20 * MIB))[len(sums) % 3]
            try:
                sums[name] = harness.write_random(volume.dir / name, size, name, sync=True)
            except OSError:
                time.sleep(0.2)

    def test_a_fifth_of_requests_fail_and_the_server_restarts(self):
        volume = self.volume(self.buckets(*range(6)))
        volume.mount(f"deadline={harness.sized(3, 8)}")
        seed = int(os.environ.get("PIGGYFS_SEED", time.time()))
        print(f"PIGGYFS_SEED={seed}")
        self.wire.faults = weather = proxy.at_random(0.2, seed)
        sums, goal = {}, harness.sized(4, 40)
        restarted = threading.Event()
        writer = threading.Thread(target=self.write_while, daemon=True, args=(
            volume, sums, lambda: len(sums) < goal and volume.pid or not restarted.is_set()))
        writer.start()
        self.addCleanup(restarted.set)

        for daemons in harness.sized([["rgw"]], [["rgw"], ["osd", "rgw"]]):
            synced = len(sums)
            harness.wait_until(lambda: len(sums) > synced + harness.sized(0, 5), "more files", 300)
            self.wire.reset()
            harness.wait_until(lambda: "PUT" in dict(self.wire.requests), "a put")
            service.cluster().kill(*daemons)
            service.cluster().start(*daemons)
        goal = max(goal, len(sums) + 2)
        restarted.set()
        writer.join()

        volume.kill()
        volume.delete_file()
        self.wire.faults = harness.sized(proxy.in_turn(), weather)
        volume.run("recover", *volume.nodes)
        volume.mount("ro", f"deadline={harness.sized(3, 8)}")
        self.wire.faults = weather
        self.assert_holds(volume, sums)
        self.assertGreater(self.wire.spoiled, 0)
        self.wire.faults = proxy.in_turn()
        volume.unmount()

        if harness.FULL:
            volume.run("fsck", "-y", code=(0, 1))
            volume.run("fsck", "-n", "--deep")


if __name__ == "__main__":
    harness.main()
