"""Run the built copy of pjdfstest that PJDFSTEST names on a mount, as root."""

import os
import sys
from pathlib import Path

import harness

SUITE = Path(os.environ.get("PJDFSTEST", "")).absolute()


class Pjdfstest(harness.Case):
    timeout = 1800

    def test_every_case_passes(self):
        harness.need_root()
        harness.need_tools("prove", "openssl")
        volume = self.volume(6)
        root = volume.mount("allow_other", "suid", "dev")
        # Several at a time, since they spend much of it asleep.
        done = harness.run("prove", "-j4", "-r", SUITE / "tests", cwd=root, timeout=self.timeout)
        print(done.stdout[done.stdout.rindex("All tests successful"):])
        volume.unmount()
        volume.run("fsck", "-n")


if __name__ == "__main__":
    if not ((SUITE / "pjdfstest").is_file() and (SUITE / "tests").is_dir()):
        sys.exit("Set PJDFSTEST to a directory in which pjdfstest has been built; "
                 "docs/posix.md says how.")
    harness.main()
