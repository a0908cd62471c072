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

FAILING = """
import harness

class Cases(harness.Case):
    def test_a_passes(self):
        pass

    def test_b_fails(self):
        self.volume(create=False).log_path.write_text("chatter\\n" * 1000 + "last words\\n")
        self.assertEqual(1, 2)

    def test_c_fails_in_part(self):
        with self.subTest():
            raise OSError("two\\nlines")

class NeverStarts(harness.Case):
    @classmethod
    def setUpClass(cls):
        raise ValueError("no fixture")

    def test_nothing(self):
        pass

harness.main()
"""


class Report(harness.Case):
    def test_failures_come_first_with_their_causes_and_short_logs(self):
        log = harness.run(sys.executable, "-B", "-c", FAILING, cwd=Path(__file__).parent,
                          code=1).stderr
        self.assertEqual([line.split(" (")[0] for line in log.splitlines() if line[:2] == "[ "],
                         ["[  FAILED  ] __main__.Cases.test_b_fails: AssertionError: 1 != 2",
                          "[  FAILED  ] __main__.Cases.test_c_fails_in_part: OSError: two lines",
                          "[       OK ] __main__.Cases.test_a_passes"])
        self.assertTrue(log.startswith("[  FAILED  ]"), log)
        self.assertLess(log.count("chatter"), 50)
        self.assertEqual([log.count(words) for words in ("last words", "ValueError: no fixture")],
                         [1, 1])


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

    def test_each_failure_is_named_with_its_cause(self):
        self.record("cmocka", "FAIL", "[ RUN      ] a\n[  ERROR   ] --- 1 != 2\n"
                    "[   LINE   ] --- a.c:7: error: Failure!\n[  FAILED  ] a\n[  FAILED  ] a\n")
        self.record("hung", "FAIL", "[ RUN      ] b\ntimeout: sending signal TERM\n")
        self.record("python", "FAIL", "[  FAILED  ] __main__.C.d: OSError: why\n")
        said = harness.run(harness.SOURCE / "tools/tally", self.scratch, code=1).stdout
        self.assertEqual(said.splitlines(), [
            "failed: cmocka: a", "    [  ERROR   ] --- 1 != 2",
            "    [   LINE   ] --- a.c:7: error: Failure!",
            "failed: hung, whose log ends:", "    [ RUN      ] b",
            "    timeout: sending signal TERM",
            "failed: python: C.d: OSError: why", "0 passed, 3 failed, 0 skipped"])


if __name__ == "__main__":
    harness.main()
