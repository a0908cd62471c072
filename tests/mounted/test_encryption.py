"""What an encrypted volume hides, and that all else works on one."""

import ctypes
import ctypes.util
import hashlib
import os
import shutil
import signal
import sqlite3
import struct
from pathlib import Path

import encrypted
import faults
import harness
import test_crash
from encrypted import MARK, PASSPHRASE
from harness import KIB, MIB


class Hiding(encrypted.Case):
    def test_the_search_finds_what_a_plain_volume_holds(self):
        volume = self.volume(3)
        encrypted.write_secrets(volume.mount(), lengths=(300, 3 * MIB))
        volume.unmount()
        found = " ".join(map(str, encrypted.files_with_secrets(*encrypted.stored_files(volume))))
        for place in "/journal/", "/shards/", "volume.db":
            self.assertIn(place, found)

    def test_nothing_is_found_mounted_killed_or_closed(self):
        volume = self.encrypted(6, "--shard-size", "128K")
        encrypted.write_secrets(volume.mount(), "a")
        self.assert_hidden(volume)
        volume.remount()
        encrypted.write_secrets(volume.dir, "b", (500, 20_000))
        sums = harness.checksums(volume.dir)
        volume.kill()
        self.assertTrue(faults.files_in(*volume.nodes, pattern="journal/*"))
        self.assert_hidden(volume)
        self.assertEqual(self.look(volume, "--deep", code=0), faults.CLEAN)

        # Each of these writes everything again, in its own way.
        self.assert_holds(volume, sums)
        volume.delete_node(2)
        for command, *args in (["repair"], ["recode", "--data", "3"], ["rebalance"],
                               ["recover", "--force", *volume.nodes], ["fsck", "-y"]):
            volume.run(command, *args)
            self.assert_hidden(volume)
        self.assert_whole(volume, sums)

    def test_nothing_is_found_in_a_temporary_copy(self):
        harness.need_root()  # Nobody else may look at the files of a process that holds a key.
        volume = self.encrypted(2)
        for number in range(50):
            (volume.dir if number else volume.mount()).joinpath(f"file{number}").touch()
            os.setxattr(volume.dir / f"file{number}", "user.a", MARK * 7000)
        volume.unmount()
        shutil.copy(volume.path, self.scratch / "old")

        # With this much of the journal to replay, a read-only mount goes on in a copy.
        with open(volume.mount() / "tails", "wb", buffering=0) as file:
            while harness.tree_bytes(volume.nodes[0] / "journal") < 36 * MIB:
                self.assertLess(file.tell(), 60 * MIB, "checkpoints keep the journal too short")
                file.write(MARK * 100_000)
                os.fsync(file.fileno())
        volume.kill()
        volume.delete_file()
        shutil.copy(self.scratch / "old", volume.path)
        temporary = self.directory("tmp")
        volume.mount("ro", env={"SQLITE_TMPDIR": str(temporary)})
        self.assertEqual(os.getxattr(volume.dir / "file7", "user.a"), MARK * 7000)
        self.assertEqual((volume.dir / "tails").read_bytes()[-90:], MARK * 10)

        copies = [fd for fd in Path(f"/proc/{volume.pid}/fd").iterdir()
                  if os.path.realpath(fd).startswith(str(temporary))]
        self.assertGreater(sum(copy.stat().st_size for copy in copies), MIB)
        self.assertEqual(encrypted.files_with_secrets(*copies), [])
        volume.unmount()


class Together(encrypted.Case):
    def test_compression_and_snapshots_survive_a_power_cut_and_two_lost_disks(self):
        disks = [self.loop_disk(48 * MIB) for _ in range(3)]
        volume = self.encrypted([disks[i % 3].dir / f"node{i}" for i in range(6)], create=False)
        volume.path = disks[0].dir / "volume.db"
        volume.run("create", *volume.nodes, "--encrypt", "--shard-size", "128K")
        encrypted.write_secrets(volume.mount(), "a")
        volume.run("snapshot create", "before")
        before = harness.checksums(volume.dir)

        volume.run("set", "compression=zstd")
        volume.run("recode", "--recompress")
        shutil.rmtree(next(volume.dir.iterdir()))
        encrypted.write_secrets(volume.dir, "b", (300, 1500 * KIB))
        volume.run("snapshot create", "after")
        after = harness.checksums(volume.dir)
        encrypted.write_secrets(volume.dir, "c", (300, 9000))
        live = harness.checksums(volume.dir)

        test_crash.cut_power(disks, volume.pid)
        volume.wait_exit(-signal.SIGKILL)
        for disk in disks:
            disk.unmount()
        self.assertEqual(encrypted.files_with_secrets(*(disk.image for disk in disks)), [])
        disks[0].format()  # Two nodes, and the volume file.
        for disk in disks:
            disk.mount()
        volume.run("recover", *(node for node in volume.nodes if node.exists()))

        def assert_all_there(*options):
            self.assertEqual(harness.checksums(volume.mount(*options)), live)
            self.assertEqual(harness.checksums(volume.dir / ".snapshots/before"), before)
            self.assertEqual(harness.checksums(volume.dir / ".snapshots/after"), after)
            volume.unmount()

        assert_all_there("ro")
        volume.run("repair")
        self.assertEqual(self.fsck(volume, "--deep"), faults.CLEAN)
        space = volume.status()["space"]
        self.assertLess(space["stored_bytes"], 0.8 * space["data_bytes"])
        with volume.nodes_away(1, 2):
            assert_all_there("ro")
        self.assert_hidden(volume)

    def test_streams_go_in_and_out_under_each_volumes_own_key(self):
        plain, first, second = self.volume(2), self.encrypted(2), self.encrypted(2, create=False)
        second.key = self.key_file(b"another")
        second.run("create", *second.nodes, "--encrypt")
        encrypted.write_secrets(plain.mount(), lengths=(300, 200_000))
        sums = harness.checksums(plain.dir)
        plain.run("snapshot create", "a")
        plain.unmount()

        pipeline = 'set -o pipefail; "$0" send "$1" a "${@:4}" | "$0" receive "$2" --key-file "$3"'
        harness.run("bash", "-c", pipeline, harness.PIGGYFS, plain.path, first.path, first.key)
        harness.run("bash", "-c", pipeline, harness.PIGGYFS, first.path, second.path, second.key,
                    "--key-file", first.key)
        for volume in first, second:
            self.assert_hidden(volume)
        self.assert_holds(second, sums)

    def test_an_altered_shard_is_never_returned_and_is_mended(self):
        volume = self.encrypted(6, "--shard-size", "64K")
        sums = harness.fill(volume.mount(), 4, 200_000)
        volume.unmount()

        def alter_every_shard(node):
            """By a multiple of the CRC's polynomial, so that every checksum still fits."""
            for path in faults.shards_in(node):
                old = path.read_bytes()[4100:4105]
                faults.overwrite(path, 4100, bytes(map(int.__xor__, old, b"\xf1\x76\xec\x05\x01")))

        alter_every_shard(volume.nodes[1])
        self.assert_holds(volume, sums, "ro")
        self.assertIn(f"on node {volume.nodes[1]} has been altered", volume.log())
        self.assertEqual(volume.log().count("on node"), volume.log().count(f"{volume.nodes[1]} "))
        self.assertEqual(self.look(volume, "--deep")["lost_files"], [])
        self.assert_mended(volume.json("scrub"))
        self.assert_whole(volume, sums, without=(2, 3))


class Reader:
    """Decrypts by what docs/format.md says, with libsodium's cipher and Python's BLAKE2b."""

    def __init__(self, root):
        self.sodium = ctypes.CDLL(ctypes.util.find_library("sodium"))
        assert self.sodium.sodium_init() >= 0
        self.volume = root[16:24]
        passes, memory_kib = struct.unpack_from("<II", root, 41)
        key, long = ctypes.create_string_buffer(32), ctypes.c_ulonglong
        assert self.sodium.crypto_pwhash(key, long(32), PASSPHRASE, long(len(PASSPHRASE)),
                                         root[49:65], long(passes),
                                         ctypes.c_size_t(memory_kib * KIB), 2) == 0
        self.master = self.decrypt(key.raw, 0, root[65:113], self.volume)

    def decrypt(self, key, number, stored, clear=b""):
        plain, long = ctypes.create_string_buffer(len(stored) - 16), ctypes.c_ulonglong
        assert self.sodium.crypto_aead_chacha20poly1305_ietf_decrypt(
            plain, None, None, stored, long(len(stored)), clear, long(len(clear)),
            struct.pack("<QI", number, 0), key) == 0, "the tag is wrong"
        return plain.raw

    def key(self, seed, kind, first=0, second=0):
        hashed = seed + struct.pack("<Q", kind) + self.volume + struct.pack("<QQ", first, second)
        return hashlib.blake2b(hashed, key=self.master, digest_size=32).digest()

    def piece(self, stored, kind, *place, clear=b""):
        return self.decrypt(self.key(stored[-24:], kind, *place), 0, stored[:-24], clear)

    def frame(self, data, clear_bytes, kind, *place):
        start, end = 32 + clear_bytes, 32 + struct.unpack_from("<Q", data, 24)[0]
        return self.piece(data[start:end], kind, *place, clear=data[12:start])


class Format(encrypted.Case):
    def test_the_format_page_is_enough_to_decrypt(self):
        volume = self.encrypted(2)
        content = MARK * 5000
        (volume.mount() / MARK.decode()).write_bytes(content)
        log = volume.path.with_name("volume.db-wal")
        harness.wait_until(lambda: log.stat().st_size >= 32 + 4120, "a frame in the log")
        first_frame = log.read_bytes()[32:32 + 4120]
        volume.unmount()

        root = (volume.nodes[0] / "root").read_bytes()
        reader = Reader(root)
        self.assertIn(bytes(volume.nodes[1]), reader.frame(root, 8 + 1 + 72, 3))
        self.assertEqual(len(reader.piece(first_frame, 5, 0)), 4080)
        journal = max((volume.nodes[0] / "journal").iterdir())
        self.assertIn(MARK, reader.frame(journal.read_bytes(), 16, 2, int(journal.name, 16), 0))

        pages = volume.path.read_bytes()[4096:]
        (self.scratch / "plain.db").write_bytes(b"".join(
            reader.piece(pages[at:at + 4096], 4, at // 4096) + bytes(40)
            for at in range(0, len(pages), 4096)))
        rows = sqlite3.connect(self.scratch / "plain.db")
        self.addCleanup(rows.close)
        segment, layout = rows.execute("SELECT id, layout FROM segment WHERE kind = 0").fetchone()

        stored_length = struct.unpack_from("<I", layout, len(layout) - 32)[0]
        shard, = (path for path in faults.shards_in(*volume.nodes)
                  if path.match(f"{segment:016x}-*.00"))
        stored = shard.read_bytes()[4096:][:stored_length]
        key = reader.key(layout[-24:], 1, segment)
        self.assertEqual(b"".join(reader.decrypt(key, at // 16400, stored[at:at + 16400])
                                  for at in range(0, len(stored), 16400)), content)


if __name__ == "__main__":
    harness.main()
