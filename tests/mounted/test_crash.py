"""Kills and power cuts under load. PIGGYFS_SEED repeats a run's choices, though not its timing."""

import fcntl
import os
import random
import signal
import struct
import threading
import time
from pathlib import Path

import faults
import harness
from harness import KIB, MIB

SEED = int(os.environ.get("PIGGYFS_SEED") or random.randrange(1 << 32))
EXT4_IOC_SHUTDOWN, EXT4_NO_LOG_FLUSH = 0x8004587d, 2


def written(old, offset, data):
    return old[:offset].ljust(offset, b"\0") + data + old[offset + len(data):] if data else old


class Writer:
    """Changes one directory at random. `states` runs from the last that was synced to the last
    that was begun, and after a crash the directory must be in one of them."""

    def __init__(self, home, rng, sizes):
        self.home, self.rng, self.sizes = home, rng, sizes
        self.states, self.writes = [{}], []
        self.syncs, self.error, self.thread = 0, None, None
        home.mkdir()

    def _write(self, name, flags):
        before = self.states[-1]
        offset = self.rng.choice((len(before[name]), self.rng.randrange(len(before[name]) + 9000)))
        offset %= max(self.sizes)
        data = self.rng.randbytes(self.rng.randint(1, self.rng.choice(self.sizes)))
        self.writes.append((before, name, offset, data))
        self.states.append({**before, name: written(before[name], offset, data)})
        fd = os.open(self.home / name, os.O_WRONLY | flags)
        try:
            while data:
                done = os.pwrite(fd, data, offset)
                data, offset = data[done:], offset + done
        finally:
            os.close(fd)

    def _change(self):
        state = dict(self.states[-1])
        name, other = self.rng.sample("abcdef", 2)
        kind = self.rng.randrange(10)
        if name not in state:
            self.states.append({**state, name: b""})
            (self.home / name).touch()
        elif kind == 0:
            del state[name]
            self.states.append(state)
            (self.home / name).unlink()
        elif kind == 1:
            state[other] = state.pop(name)
            self.states.append(state)
            (self.home / name).rename(self.home / other)
        elif kind == 2:
            size = self.rng.randrange(len(state[name]) + 5000)
            self.states.append({**state, name: state[name][:size].ljust(size, b"\0")})
            os.truncate(self.home / name, size)
        elif kind == 3:
            self._write(name, os.O_SYNC)
            self._synced()
        else:
            self._write(name, 0)

    def _synced(self):
        self.states, self.writes = self.states[-1:], []
        self.syncs += 1

    def _run(self):
        try:
            while True:
                for _ in range(self.rng.randint(1, 4)):
                    self._change()
                harness.fsync(self.home)
                self._synced()
        except OSError as error:
            self.error = error

    def start(self):
        self.syncs, self.error = 0, None
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def _is_part_written(self, found):
        """The kernel splits a long write, so a crash may leave just the front of it."""
        for before, name, offset, data in self.writes:
            there = found.get(name, b"")[offset:offset + len(data)]
            done = len(os.path.commonprefix([there, data]))
            if found == {**before, name: written(before[name], offset, data[:done])}:
                return True
        return False

    def verify(self):
        found = {path.name: path.read_bytes() for path in self.home.iterdir()}
        if found not in self.states and not self._is_part_written(found):
            sizes = [{name: len(data) for name, data in sorted(state.items())}
                     for state in (found, *self.states)]
            raise AssertionError(f"{self.home} holds {sizes[0]}, which is none of {sizes[1:]}")
        self.states, self.writes = [found], []


def open_own_disk(disk):
    """Shutting down any filesystem but our own image would be a disaster."""
    fd = os.open(disk.dir, os.O_RDONLY | os.O_DIRECTORY)
    device = os.fstat(fd).st_dev
    backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
    assert backing.read_text().strip() == str(disk.image), f"{disk.dir} is not our image"
    return fd


def cut_power(disks, pid=None):
    """Drop all that the disks have not synced. The daemon is killed first but not waited for, so
    its calls are cut off midway, and it cannot react to one disk going before another."""
    fds = [open_own_disk(disk) for disk in disks]
    if pid:
        os.kill(pid, signal.SIGKILL)
    for fd in fds:
        fcntl.ioctl(fd, EXT4_IOC_SHUTDOWN, struct.pack("I", EXT4_NO_LOG_FLUSH))
        os.close(fd)


class Crashes(faults.Case):
    def setUp(self):
        super().setUp()
        self.rng = random.Random(SEED)

    def crash_rounds(self, volume, rounds, crash):
        """`crash` ends the daemon; it returns the nodes that went with the volume file, if any."""
        print(f"PIGGYFS_SEED={SEED}", flush=True)
        kept = harness.fill(volume.mount(), 3, 400_000)
        loads = ([200, 5000], [5000, 100 * KIB], [100 * KIB, 1500 * KIB])
        writers = [Writer(volume.dir / f"writer{i}", random.Random(SEED + i), sizes)
                   for i, sizes in enumerate(loads)]
        harness.fsync(volume.dir)
        syncs = 0
        for number in range(rounds):
            for writer in writers:
                writer.start()
            harness.wait_until(lambda: all(w.syncs or w.error for w in writers), "a sync by each")
            time.sleep(self.rng.random() * harness.sized(0.2, 0.4))
            self.assertEqual([writer.error for writer in writers], [None] * len(writers))
            lost = crash(number)
            for writer in writers:
                writer.thread.join()
                syncs += writer.syncs
            if lost:
                volume.run("recover", *(node for node in volume.nodes if node not in lost))
            elif number % 5 == 0:
                self.assertEqual(self.look(volume, "--deep", code=0), faults.CLEAN)
            volume.mount()  # On the dead mount.
            for writer in writers:
                writer.verify()
            self.assertEqual(faults.unreadable(volume.dir, kept), set())
            if lost:
                self.assertEqual(volume.wait_for("healthy")["tolerance"], 2)
        sums = harness.checksums(volume.dir)
        volume.wait_for("healthy")
        volume.unmount()
        self.assert_whole(volume, sums)
        print(f"{rounds} crashes lost none of {syncs} syncs", flush=True)

    def test_kills_lose_nothing_that_was_synced(self):
        volume = self.volume(6, "--shard-size", "128K")

        def kill(number):
            volume.kill(detach=False)
            if number % 4 != 3:
                return []
            lost = self.rng.sample(range(6), 2)
            volume.delete_node(*lost)
            volume.delete_file()
            return [volume.nodes[i] for i in lost]

        self.crash_rounds(volume, harness.sized(8, 200), kill)

    def test_power_cuts_lose_nothing_that_was_synced(self):
        disks = [self.loop_disk(96 * MIB) for _ in range(7)]
        volume = self.volume([disk.dir / "node" for disk in disks[:6]], create=False)
        volume.path = disks[6].dir / "volume.db"
        volume.run("create", *volume.nodes, "--shard-size", "128K")

        def cut(number):
            (disks[0].dir / "unsynced").write_bytes(b"x" * 5000)
            cut_power(disks, volume.pid)
            volume.wait_exit(-signal.SIGKILL)
            lost = self.rng.sample(range(6), 2) if number % 2 else []
            for i, disk in enumerate(disks):
                disk.unmount()
                if lost and i in (*lost, 6):
                    disk.format()
                disk.mount()
            dropped.append(sum(path.read_bytes() == b"x" * 5000
                               for path in disks[0].dir.glob("unsynced")) == 0)
            (disks[0].dir / "unsynced").unlink(missing_ok=True)
            return [volume.nodes[i] for i in lost]

        dropped = []
        self.crash_rounds(volume, harness.sized(4, 50), cut)
        self.assertIn(True, dropped[::2], "the cuts dropped nothing, so they prove nothing")

    def test_what_was_not_synced_is_durable_in_a_while(self):
        volume = self.volume()
        sums = harness.fill(volume.mount(), 1, 100)  # Starting a journal file waits for the disk.
        sums["late"] = harness.write_random(volume.dir / "late", 100_000)
        time.sleep(5)
        volume.kill()
        self.assert_holds(volume, sums)

    def test_kills_during_a_repair_do_not_start_it_again(self):
        volume, sums = self.filled(files=16, size=MIB)
        volume.unmount()
        worth = harness.tree_bytes(volume.nodes[0] / "shards")
        volume.delete_node(0)

        def versions():
            """Of each shard that is there; one that is written again is a new one."""
            stats = harness.file_stats(*(node / "shards" for node in volume.nodes))
            return {(stat.st_ino, stat.st_mtime_ns, stat.st_size) for path, stat in stats.items()
                    if not path.name.startswith(".")}

        rebuilt = 0
        for _ in range(5):
            before = versions()
            volume.mount(f"repair_rate={worth // 16}")
            harness.wait_until(lambda: len(versions() - before) >= 4, "four more shards")
            volume.kill()
            cut_off = [path.stat().st_size for path in volume.nodes[0].glob(".*tmp-*")]
            rebuilt += sum(size for _, _, size in versions() - before) + sum(cut_off)
        self.assertLess(harness.tree_bytes(volume.nodes[0] / "shards"), worth)
        volume.mount()
        rebuilt += volume.wait_for("healthy")["repair"]["rebuilt_bytes"]
        volume.unmount()
        print(f"five kills: rebuilt {rebuilt / worth:.2f} nodes' worth", flush=True)
        self.assertTrue(0.8 * worth <= rebuilt <= 1.2 * worth, rebuilt / worth)
        self.assert_whole(volume, sums)


if __name__ == "__main__":
    harness.main()
