"""Every way in which a server can answer a request for a range."""

import errno
import shutil

import harness
import proxy
import test_backend
import test_volume
from harness import KIB, MIB

DATA = test_backend.DATA[:100 * KIB + 100]
RANGES = [(0, 4 * KIB), (4 * KIB, 8 * KIB), (96 * KIB, 64 * KIB), (0, MIB), (4 * KIB, MIB),
          (104 * KIB, 4 * KIB)]


def refuse_ranges(**headers):
    refusal = proxy.answer(416, "InvalidRange", **headers)
    return lambda exchange: (
        refusal if "range" in exchange.asked.headers else proxy.pass_through)(exchange)


class Ranges(test_backend.Case):
    def setUp(self):
        super().setUp()
        self.reader = self.held()
        self.reader.put("shards/x", DATA)

    def test_the_bytes_are_those_asked_for_however_the_server_answers(self):
        servers = {
            "200 with the range": proxy.like_rclone,
            "200 with the range, unnamed": proxy.reworded(200, content_range=None),
            "200 with the range, of no length": proxy.reworded(200, content_length=None),
            "206 with the range, unnamed": proxy.reworded(206, content_range=None),
            "200 with everything": proxy.ignore_range,
            "206 with everything": proxy.reworded(206, "bytes=0-"),
            "206 with everything, unnamed": proxy.reworded(206, None),
            "200 with everything, named as the range": proxy.reworded(
                200, None, content_range=f"bytes 4096-12287/{len(DATA)}"),
            "206 with too little, named as the range": proxy.reworded(
                206, "bytes=4096-4195", content_range=f"bytes 4096-12287/{len(DATA)}"),
            "200 with a later range": proxy.reworded(200, "bytes=8192-"),
            "200 with a short range": proxy.reworded(200, "bytes=4096-4195"),
            "206 with a short range": proxy.reworded(206, "bytes=4096-4195"),
            "200 with nonsense": proxy.reworded(200, content_range="bytes 9-1/5"),
            "200 with long nonsense": proxy.reworded(200, content_range="bytes " + "1" * 200),
            "416": refuse_ranges(),
            "416 with the size": refuse_ranges(content_range=f"bytes */{len(DATA)}"),
        }
        for name, fault in servers.items():
            self.wire.faults = lambda _, fault=fault: fault
            for offset, length in RANGES:
                with self.subTest(name, offset=offset, length=length):
                    got = self.reader.read("shards/x", offset, length)
                    self.assertTrue(got == DATA[offset:offset + length], f"{len(got)} other bytes")

    def test_a_range_that_comes_with_200_is_fetched_once(self):
        self.wire.faults = lambda _: proxy.like_rclone
        self.wire.reset()
        self.assertEqual(self.reader.read("shards/x", 8 * KIB, 4 * KIB), DATA[8 * KIB:12 * KIB])
        self.assertEqual(len(self.wire.requests), 1)

    def test_a_server_that_only_sends_other_bytes_gives_an_error(self):
        node = self.impatient()
        self.spoil_only("/x", proxy.with_header("range", "bytes=8192-12287"))
        self.fails(errno.EIO, "another range", node.read, "shards/x", 4 * KIB, 4 * KIB)


class Volume(test_volume.Case):
    def test_files_read_back_from_a_server_that_answers_ranges_with_200(self):
        self.wire.faults = lambda _: proxy.like_rclone
        volume = self.volume(self.buckets(0, 1, 2), "--parity", "1")
        shutil.copytree(harness.SOURCE / "fs" / "node", volume.mount() / "tree")
        harness.write_random(volume.dir / "large", 3 * MIB)
        sums = harness.checksums(volume.dir)
        volume.remount()
        self.assert_holds(volume, sums)
        self.assertEqual(volume.status()["state"], "healthy")
        volume.unmount()


if __name__ == "__main__":
    harness.main()
