"""Full disks: df tells the truth, ENOSPC comes from write, and space comes back."""

import errno
import os
import random
import time

import harness
from harness import KIB, MIB, sized
from syscalls import opened

DISK_BYTES = sized(64, 256) * MIB
DATA_SHARE = 4 / 6
BLOCK = 4 * KIB


def available(path):
    usage = os.statvfs(path)
    return usage.f_bavail * usage.f_frsize


def fill_up(root, prefix, file_bytes=MIB):
    """Write files until ENOSPC. Returns {name: bytes} of all that write accepted."""
    written, rng = {}, random.Random(prefix)
    try:
        while True:
            name, data = f"{prefix}{len(written)}", rng.randbytes(file_bytes)
            with open(root / name, "wb", buffering=0) as file:
                written[name] = b""
                while (done := len(written[name])) < len(data):
                    written[name] += data[done:done + file.write(data[done:done + 256 * KIB])]
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    harness.fsync(root)
    return written


def total(files):
    return sum(map(len, files.values()))


def hog(disk):
    """Take every free byte of a disk, as another program might."""
    def take_more():  # The daemon may be freeing room meanwhile.
        harness.run("dd", "if=/dev/zero", f"of={disk}/hog", "bs=64k", "oflag=append",
                    "conv=notrunc", code=1)
        return available(disk) == 0

    harness.wait_until(take_more, "the disk to be full")
    return disk / "hog"


class Space(harness.Case):
    def on_small_disks(self):
        self.disks = [self.tmpfs(DISK_BYTES) for _ in range(6)]
        self.vol = self.volume([disk / "node" for disk in self.disks],
                               *sized(["--shard-size", "1M"], []))
        return self.vol.mount()

    def assert_holds(self, files):
        self.vol.unmount()
        self.vol.run("fsck", "-n")
        root = self.vol.mount()
        self.assertEqual(sorted(os.listdir(root)), sorted(files))
        for name, data in files.items():
            self.assertTrue((root / name).read_bytes() == data, name)

    def delete(self, files, names):
        for name in names:
            (self.vol.dir / name).unlink()
        return sum(len(files.pop(name)) for name in names)

    def test_what_df_promises_fits_and_deleted_space_comes_back(self):
        root = self.on_small_disks()
        promised = available(root)
        files = fill_up(root, "first")
        fitted = total(files)
        self.assertAlmostEqual(fitted / promised, 1, delta=0.1)
        self.assertGreaterEqual(fitted, 0.8 * 6 * DISK_BYTES * DATA_SHARE)
        self.assertLess(available(root), 0.05 * promised)

        freed = self.delete(files, list(files)[::2])
        again = fill_up(root, "second")
        print(f"{fitted / promised:.3f} of df's promise fitted, "
              f"{fitted / (6 * DISK_BYTES * DATA_SHARE):.3f} of the disks times k/n; "
              f"{total(again) / freed:.3f} of what was deleted could be written again")
        self.assertGreaterEqual(total(again), 0.8 * freed)
        self.assert_holds(files | again)

    def test_df_counts_a_shared_disk_once(self):
        disk = self.tmpfs(6 * DISK_BYTES)
        self.vol = self.volume([disk / f"node{i}" for i in range(6)],
                               *sized(["--shard-size", "1M"], []))
        promised = available(self.vol.mount())
        files = fill_up(self.vol.dir, "file")
        self.assertAlmostEqual(total(files) / promised, 1, delta=0.1)
        self.assert_holds(files)

    def test_overwrites_at_80_percent_never_run_out_and_then_it_is_quiet(self):
        root, rng = self.on_small_disks(), random.Random(1)
        capacity = available(root)
        blocks = int(0.8 * capacity) // BLOCK
        want = bytearray(blocks * BLOCK)
        (root / "file").write_bytes(want)
        with opened(root / "file") as fd:
            for _ in range(sized(1, 3) * capacity // BLOCK):
                at, data = rng.randrange(blocks) * BLOCK, rng.randbytes(8) * (BLOCK // 8)
                self.assertEqual(os.pwrite(fd, data, at), BLOCK)
                want[at:at + BLOCK] = data
            os.fsync(fd)

        def quiet():
            before = self.vol.io()["wchar"]
            time.sleep(sized(2, 10))
            return self.vol.io()["wchar"] == before

        harness.wait_until(quiet, "the daemon to stop writing", timeout=120)
        self.assert_holds({"file": want})

    def test_a_full_volume_repairs_renames_and_deletes(self):
        root = self.on_small_disks()
        files = fill_up(root, "file")
        self.vol.delete_node(2)
        self.vol.wait_for("healthy")
        (root / "file0").rename(root / "renamed")
        files["renamed"] = files.pop("file0")
        self.assert_holds(files)
        fitted = self.delete(files, list(files))
        self.assertGreaterEqual(total(fill_up(root, "again")), 0.95 * fitted)

    def survives_hogs_on(self, disks):
        root = self.vol.dir
        files = {f"old{i}": os.urandom(MIB) for i in range(24)}
        for name, data in files.items():
            (root / name).write_bytes(data)
        harness.fsync(root)
        hogs = [hog(disk) for disk in disks]
        self.delete(files, list(files)[:4])
        harness.fsync(root)
        self.vol.delete_node(5)
        # It is not healthy if the hog is beside the volume file, and a save has been refused.
        self.vol.wait_for(lambda status: status["tolerance"] == 2
                          and all(node["state"] == "ok" for node in status["nodes"]))
        files |= fill_up(root, "during")
        self.delete(files, list(files)[:4])
        self.vol.unmount()

        for path in hogs:
            path.unlink()
        self.vol.mount()
        self.delete(files, list(files)[::2])
        files["after"] = os.urandom(4 * MIB)
        (root / "after").write_bytes(files["after"])
        self.assert_holds(files)

    def test_another_program_fills_one_node(self):
        self.on_small_disks()
        self.survives_hogs_on(self.disks[:1])

    def test_another_program_fills_most_nodes(self):
        self.on_small_disks()
        self.survives_hogs_on(self.disks[:5])

    def test_another_program_fills_the_disk_of_the_volume_file(self):
        home = self.tmpfs(64 * MIB)
        self.vol = self.volume([self.tmpfs(DISK_BYTES) / "node" for _ in range(6)], create=False)
        self.vol.path = home / "volume.db"
        self.vol.run("create", *self.vol.nodes, *sized(["--shard-size", "1M"], []))
        self.vol.mount()
        self.survives_hogs_on([home])


if __name__ == "__main__":
    harness.main()
