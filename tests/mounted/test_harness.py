"""The harness leaves nothing behind, however a test ends, and no failure goes uncounted."""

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


class Tally(harness.Case):
    def tally(self, *statuses, code):
        done = harness.run(harness.SOURCE / "tools/tally", self.scratch, *statuses, code=code)
        return done.stdout.splitlines()[-1]

    def record(self, name, result, log):
        (self.scratch / f"{name}.trs").write_text(f":global-test-result: {result}\n")
        (self.scratch / f"{name}.log").write_text(log)

    def test_cases_count_once_and_any_failure_fails(self):
        self.assertEqual(self.tally(code=1), "0 passed, 0 failed, 0 skipped")
        self.record("cases", "PASS", "[       OK ] a\n[       OK ] b (1 s)\n[  SKIPPED ] c: why\n")
        self.record("plain", "PASS", "")
        self.record("absent", "SKIP", "needs a tool\n")
        self.assertEqual(self.tally(0, code=0), "3 passed, 0 failed, 2 skipped")
        self.assertEqual(self.tally(2, code=1), "3 passed, 1 failed, 2 skipped")
        self.record("cmocka", "FAIL",
                    "[  FAILED  ] d\n[  FAILED  ] 1 test(s), listed below:\n[  FAILED  ] d\n")
        self.record("crash", "FAIL", "[       OK ] e\n")
        self.assertEqual(self.tally(2, code=1), "4 passed, 2 failed, 2 skipped")


if __name__ == "__main__":
    harness.main()
