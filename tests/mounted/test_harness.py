"""The harness leaves nothing behind, however a test ends."""

import os
import subprocess
import sys
from pathlib import Path

import harness

DOOMED = """
import os, time, harness
case = harness.Case()
case.setUp()
if os.geteuid() == 0:
    harness.run("mount", "-t", "tmpfs", "tmpfs", case.directory("disk"), code=None)
print(case.scratch, case.spawn("sleep", "600").pid, flush=True)
time.sleep(600)
"""


class CleanUp(harness.Case):
    def test_a_killed_test_leaves_no_process_mount_or_file(self):
        doomed = self.spawn(sys.executable, "-B", "-c", DOOMED, cwd=Path(__file__).parent,
                            stdout=subprocess.PIPE, text=True)
        scratch, pid = doomed.stdout.readline().rsplit(maxsplit=1)
        self.assertTrue(harness.is_running(pid))
        doomed.kill()
        harness.wait_until(lambda: not os.path.exists(scratch), "the sweep")
        self.assertFalse(harness.is_running(pid))
        self.assertEqual([at for at, _ in harness.mounts() if at.is_relative_to(scratch)], [])


if __name__ == "__main__":
    harness.main()
