"""A bucket's size and its quota, and a host that is paused or out of descriptors."""

import errno
import os
import resource
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import harness
import proxy
import test_backend
import test_volume
from harness import KIB, MIB
from test_backend import DATA, EXCLUSIVE, LEASE


def refusal(status, code, message=""):
    return proxy.answer(status, code, f"<Message>{message}</Message>")


GARAGE = refusal(403, "AccessDenied", "Forbidden: Bucket size quota is reached, maximum total size "
                 "of objects for this bucket: 10000.")


class Quota(test_backend.Case):
    def setUp(self):
        super().setUp()
        self.wire.faults = self.quota = proxy.Quota(GARAGE)

    def ballast(self):
        return self.bucket.sizes("node/.piggyfs-reserve")

    def test_each_service_has_its_own_words_for_a_full_bucket(self):
        node = self.held()
        self.quota.max_bytes = KIB
        for self.quota.refusal in (
                GARAGE, refusal(403, "AccessDenied", "Forbidden: Object quota is reached"),
                refusal(403, "QuotaExceeded"), refusal(400, "XMinioAdminBucketQuotaExceeded"),
                refusal(507, "XMinioStorageFull"), proxy.answer(507),
                refusal(403, "AccessDenied", "Cannot upload files, storage cap exceeded."),
                refusal(413, "EntityTooLarge", "Upload exceeds quota."),
                refusal(500, "InternalError", "write /x: no space left on device")):
            self.fails(errno.ENOSPC, "no more room.*HTTP", node.put, "shards/x", DATA[:4 * KIB])
        self.quota.refusal = refusal(403, "AccessDenied", "No rights to arn:aws:s3:::quota")
        self.fails(errno.ENODEV, "credentials", node.put, "shards/x", DATA[:4 * KIB])
        self.wire.faults = proxy.in_turn(refusal(429, "QuotaExceeded", "Too many requests"),
                                         when=lambda asked: asked.method == "PUT")
        node.put("shards/x", b"x")

    def test_the_ballast_is_bounded_hidden_and_uploaded_once(self):
        node = self.held()
        self.assertEqual(node.ask("reserve", 10 * MIB), str(10 * MIB))
        self.assertEqual(sum(self.ballast().values()), 2 * MIB)
        self.assertEqual(node.list(), [("label", 5)])
        node.close()

        node = self.held()
        self.wire.reset()
        self.assertEqual(node.ask("reserve", 10 * MIB), str(10 * MIB))
        self.assertNotIn("PUT", dict(self.wire.requests))
        node.ask("reserve", 0)
        self.assertEqual(self.ballast(), {})

    def test_a_refused_put_gets_the_room_of_the_ballast(self):
        node = self.held()
        for limit in "max_bytes", "max_objects":
            self.assertEqual(node.ask("reserve", MIB), str(MIB))
            sizes = self.quota.sizes
            setattr(self.quota, limit, sum(sizes.values()) if limit == "max_bytes" else len(sizes))
            node.put(f"journal/{limit}", DATA[:4 * KIB])
            self.assertEqual(self.bucket.get(f"node/journal/{limit}"), DATA[:4 * KIB])
            self.assertEqual(self.ballast(), {})
            self.assertEqual(node.ask("reserve", MIB), "0")
            self.assertEqual(self.ballast(), {})
            setattr(self.quota, limit, float("inf"))

    def test_a_bucket_that_takes_no_write_at_all_can_be_emptied(self):
        first = self.held()
        first.put("shards/x", DATA)
        first.close()
        self.quota.max_bytes = MIB

        node = self.node()
        node.ask("attach", EXCLUSIVE)
        self.assertEqual(node.ask("probe"), "exists labelled attached")
        self.assertEqual(node.list("shards/"), [("shards/x", len(DATA))])
        self.assertEqual(node.read("shards/x"), DATA)
        self.fails(errno.ENOSPC, "no more room", node.put, "root", b"x")
        node.ask("remove", "shards/x")
        node.put("root", b"x")
        self.fails(errno.EBUSY, "in use", self.node().ask, "attach", EXCLUSIVE)

    def test_one_who_could_not_write_the_lease_gives_way_to_one_who_could(self):
        self.bucket.put("node/shards/x", b"x")
        self.quota.max_bytes = 0
        node = self.node()
        node.ask("attach", EXCLUSIVE)
        self.bucket.put(LEASE, b"host elsewhere\ntoken other\n")
        self.fails(errno.ENODEV, "taken", node.ask, "remove", "shards/x")
        self.assertEqual(self.bucket.get("node/shards/x"), b"x")

    def test_the_lease_outlasts_a_quota(self):
        node = self.held(PIGGYFS_LEASE_SECONDS="4")
        self.quota.max_bytes = 0
        term_ends = time.monotonic() + 4
        while time.monotonic() < term_ends:
            self.assertEqual(node.ask("probe"), "exists labelled attached")
            time.sleep(0.2)
        self.quota.max_bytes = MIB
        node.put("root", b"x")


class Size(test_backend.Case):
    def test_free_bytes_follow_what_the_node_holds(self):
        def check(node):
            held = sum(size for key, size in self.bucket.sizes("node/").items() if key != LEASE)
            free, total = map(int, node.ask("room").split())
            self.assertEqual(total, 8 * MIB)
            self.assertAlmostEqual(total - free, held, delta=len(self.bucket.get(LEASE)))

        self.bucket.put("node-beside/x", DATA)
        node = self.held("node?size=8m")
        node.put("shards/x", DATA)
        node.put("shards/y", DATA[:MIB])
        node.put("root", DATA)
        node.put("root", DATA[:9 * KIB])
        node.ask("reserve", MIB)
        check(node)
        node.close()

        node = self.held("node?size=8MiB")
        check(node)
        self.wire.reset()
        node.ask("remove", "shards/x")
        node.ask("remove", "shards/x")
        check(node)
        self.assertEqual([target for _, target in self.wire.requests if "list-type" in target], [])

        self.bucket.wipe("node/")
        self.assertEqual(node.ask("room"), f"{8 * MIB} {8 * MIB}")


class SizedVolume(test_volume.Case):
    def test_df_and_enospc_follow_the_size(self):
        def available():
            found = os.statvfs(volume.dir)
            return found.f_bavail * found.f_frsize

        volume = self.volume(self.buckets(*(f"{i}?size=16M" for i in range(3))), "--parity", "1")
        volume.mount()
        self.assertIn(available() // MIB, range(20, 33))
        sums = {}
        with self.assertRaises(OSError) as caught:
            for i in range(20):
                sums[f"{i}"] = harness.write_random(volume.dir / f"{i}", 2 * MIB, i, sync=True)
        self.assertEqual(caught.exception.errno, errno.ENOSPC)
        self.assertGreaterEqual(len(sums), 10)

        volume.remount()
        self.assertLess(available(), 4 * MIB)
        for index, node in enumerate(volume.status()["nodes"]):
            held = sum(self.bucket.sizes(f"node{index}/").values())
            self.assertLessEqual(held, 16 * MIB)
            self.assertAlmostEqual(node["free_bytes"], 16 * MIB - held, delta=512 * KIB)
        for name in list(sums)[:6]:
            (volume.dir / name).unlink()
            del sums[name]
        sums["new"] = harness.write_random(volume.dir / "new", 8 * MIB, sync=True)
        self.assert_holds(volume, sums)
        volume.unmount()

    def test_a_node_is_named_with_or_without_its_size(self):
        nodes = self.buckets(0, 1, 2, 3)
        volume = self.volume([f"{node}?size=1.5GB" for node in nodes],
                             "--data", "1", "--parity", "1")
        volume.run("node remove", nodes[3])
        volume.run("node remove", f"{nodes[2]}?size=1536M")
        self.assertEqual([node["path"] for node in volume.status()["nodes"]],
                         [f"{node}?size=1536M" for node in nodes[:2]])


class Host(test_backend.Case):
    def test_a_lack_of_descriptors_is_not_blamed_on_the_server(self):
        node = self.held()
        self.wire.faults = lambda _: proxy.hang_up  # So that a new socket is needed.
        usual = resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE, (3, usual[1]))
        self.fails(errno.EMFILE, "Too many open files", node.ask, "probe")
        resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE, usual)
        self.wire.faults = proxy.in_turn()
        self.assertEqual(node.read("label"), b"label")

    def pause_in_put(self, node, seconds, meanwhile=lambda: None):
        """Stop the process while its put is with the server, which then forgets the put."""
        arrived, resumed = threading.Event(), threading.Event()

        def hold(_):
            arrived.set()
            resumed.wait(60)
            return False

        self.wire.faults = proxy.in_turn(hold, when=lambda asked: asked.target.endswith("/x"))
        with ThreadPoolExecutor(1) as pool:
            put = pool.submit(node.put, "shards/x", b"x")
            self.assertTrue(arrived.wait(60))
            node.process.send_signal(signal.SIGSTOP)
            try:
                time.sleep(seconds)
                meanwhile()
            finally:
                node.process.send_signal(signal.SIGCONT)
                resumed.set()
            put.result()

    def test_a_put_is_repeated_after_a_pause_longer_than_the_lease(self):
        node = self.held(PIGGYFS_LEASE_SECONDS="4", deadline_ms=60000)
        self.pause_in_put(node, 3.2)
        self.assertEqual(self.bucket.get("node/shards/x"), b"x")
        self.assertEqual(node.ask("probe"), "exists labelled attached")

    def test_nothing_is_written_if_another_may_have_come_and_gone_in_the_pause(self):
        node = self.held(PIGGYFS_LEASE_SECONDS="4", deadline_ms=60000)
        self.fails(errno.ENODEV, "lapsed", self.pause_in_put, node, 3.2,
                   lambda: self.bucket.delete(LEASE))
        self.assertEqual(list(self.bucket.sizes()), ["node/label"])
        self.assertEqual(node.ask("probe"), "exists labelled")


if __name__ == "__main__":
    harness.main()
