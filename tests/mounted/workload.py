"""A writer and a reader that keep a mount busy, and check every byte; and a terminal's reader."""

import contextlib
import os
import random
import threading

import harness


class Busy:
    """`with Busy(dir, sums):` runs both. `sums` gains each file once it is synced, and loses it
    before it is deleted. An I/O error fails the test, unless expect_errors was called first."""

    KEPT = 12

    def __init__(self, root, sums, seed=0):
        self.root, self.sums, self.rng = root, sums, random.Random(seed)
        self.old = sorted(name for name in sums if not name.startswith("busy")
                          and not os.path.islink(root / name))
        self.rounds = {self._write: 0, self._read: 0}
        self.stop, self.errors, self.errors_expected = threading.Event(), [], False
        self.threads = [threading.Thread(target=self._repeat, args=(step,), daemon=True)
                        for step in self.rounds]

    def _write(self):
        name = f"busy{self.rng.getrandbits(64):x}"
        size = self.rng.choice((100, 5000, 300_000, 1_500_000))
        self.sums[name] = harness.write_random(self.root / name, size, seed=name, sync=True)
        self._check(name)
        mine = [name for name in self.sums if name.startswith("busy")]
        if len(mine) > self.KEPT:
            del self.sums[mine[0]]
            os.unlink(self.root / mine[0])

    def _read(self):
        self._check(random.choice(self.old))

    def _check(self, name):
        with open(self.root / name, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if harness.checksum(self.root / name) != self.sums[name]:
            raise AssertionError(f"{name} read back wrong")

    def _repeat(self, step):
        try:
            while not self.stop.wait(0.01):
                step()
                self.rounds[step] += 1
        except (OSError, AssertionError) as error:
            if not (self.errors_expected and isinstance(error, OSError)):
                self.errors.append(error)

    def expect_errors(self):
        self.errors_expected = True

    def go_on(self):
        """Wait until each has begun and finished a round."""
        before = dict(self.rounds)
        harness.wait_until(lambda: self.errors or all(
            self.rounds[step] > before[step] + 1 for step in before), "the reader and the writer",
            harness.sized(60, 600))

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        self.go_on()
        return self

    def __exit__(self, *_):
        self.stop.set()
        for thread in self.threads:
            thread.join()
        if self.errors:
            raise AssertionError(f"the reader or the writer failed: {self.errors}")


def verify(root, sums):
    """Every file in `sums` is there and right. There may be others."""
    found = harness.checksums(root)
    wrong = sorted(name for name in sums if found.get(name) != sums[name])
    if wrong or not sums:
        raise AssertionError(f"{len(wrong)} of {len(sums)} files are missing or wrong: {wrong[:5]}")


def read_screen(screen, until=None):
    """What a command writes to a terminal, up to that text or else to its end."""
    seen = ""
    with contextlib.suppress(OSError):  # A closed terminal gives EIO.
        while not (until and until in seen) and (more := os.read(screen, 4096)):
            seen += more.decode(errors="replace")
    return seen
