"""Times, sizes and offsets that do not fit in 32 bits. To try a 32-bit build, set PIGGYFS to it, or
to a script that runs it in an emulator."""

import os

import harness
from harness import GIB

SECONDS = {"1843": -4_000_000_000, "1969": -1, "2038": 2**31, "2040": 2_208_988_800,
           "2106": 2**32 + 5, "9999": 253_402_300_799}


class WideValues(harness.Case):
    def test_times_are_kept_through_other_changes(self):
        volume = self.volume(3)
        top = volume.mount()
        wanted = {name: (seconds * 10**9 + 123, (seconds + 1) * 10**9 + 999_999_999)
                  for name, seconds in SECONDS.items()}

        def assert_times():
            found = {name: (top / name).stat() for name in wanted}
            self.assertEqual({name: (st.st_atime_ns, st.st_mtime_ns) for name, st in found.items()},
                             wanted)

        for name, times in wanted.items():
            (top / name).touch()
            os.utime(top / name, ns=times)
        assert_times()
        volume.remount()
        assert_times()  # As a lookup gives them.
        for name in wanted:
            (top / name).chmod(0o600)
        volume.remount()
        self.assertCountEqual(os.listdir(top), wanted)
        assert_times()  # As a listing gives them.

    def test_offsets_do_not_wrap(self):
        volume = self.volume(3)
        path = volume.mount() / "sparse"
        offsets = [0, 2 * GIB - 3, 4 * GIB - 3, 8 * GIB, 2**45]
        with open(path, "wb", buffering=0) as file:
            for offset in offsets:
                os.pwrite(file.fileno(), b"at %016x" % offset, offset)
            file.truncate(2**50 + 1)
        volume.remount()
        self.assertEqual(path.stat().st_size, 2**50 + 1)
        with open(path, "rb", buffering=0) as file:
            for offset in offsets:
                self.assertEqual(os.pread(file.fileno(), 19, offset), b"at %016x" % offset)
            self.assertEqual(file.seek(9 * GIB, os.SEEK_DATA), 2**45)
            self.assertEqual(file.seek(8 * GIB, os.SEEK_HOLE), 8 * GIB + 4096)


if __name__ == "__main__":
    harness.main()
