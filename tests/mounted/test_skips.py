"""CI fails on a skip that it does not expect."""

import os
import shutil
import sys

import harness

SKIPPING_TESTS = """
import harness

class Runs(harness.Case):
    def test_passes(self):
        pass

    def test_passes_too(self):
        pass

    def test_skips(self):
        self.skipTest("needs a disk")

class NeverStarts(harness.Case):
    @classmethod
    def setUpClass(cls):
        harness.need_tools("no-such-server")

    def test_nothing(self):
        pass

harness.main()
"""


class Skips(harness.Case):
    def setUp(self):
        super().setUp()
        self.build = self.directory("build")

    def record(self, name, result, log):
        (self.build / f"{name}.trs").write_text(f":global-test-result: {result}\n")
        (self.build / f"{name}.log").write_text(log)

    def tally(self, expected, code):
        path = self.scratch / "expected"
        path.write_text(expected)
        done = harness.run(harness.SOURCE / "tools/tally", "--expected-skips", path, self.build,
                           code=code)
        return done.stdout + done.stderr

    def test_every_kind_of_skip_must_be_listed(self):
        script = self.scratch / "skipping.py"
        script.write_text(SKIPPING_TESTS)
        env = {**os.environ, "PYTHONPATH": str(harness.SOURCE / "tests" / "mounted")}
        self.record("python", "PASS", harness.run(sys.executable, "-B", script, env=env).stderr)
        self.record("cmocka", "PASS", "[       OK ] a\n[  SKIPPED ] b\n"
                    "[  SKIPPED ] 1 test(s), listed below:\n[  SKIPPED ] b\n")
        self.record("whole", "SKIP", "needs clang\n")
        self.record("silent", "SKIP", "")
        skips = ["python: Runs.test_skips: needs a disk", "cmocka: b", "whole: needs clang",
                 "python: NeverStarts: needs no-such-server", "silent: no reason was given"]

        lines = [f"{skip}  # Why.\n" for skip in skips]
        self.assertIn("3 passed, 0 failed, 5 skipped", self.tally("".join(lines), code=0))
        for skip, left_out in zip(skips, lines):
            said = self.tally("".join(line for line in lines if line != left_out), code=1)
            self.assertIn(f"does not expect: {skip}\n", said)
            self.assertIn("3 passed, 1 failed, 4 skipped", said)

    def test_a_line_is_a_pattern_with_a_reason(self):
        self.record("disks", "PASS", "[       OK ] a\n[  SKIPPED ] b: needs root\n")
        self.tally("# A comment.\n\ndisks: *: needs root # Why.\n", code=0)
        self.tally("disks: *: needs loop devices # Why.\n", code=1)
        self.assertIn("gives no reason", self.tally("disks: *\n", code=2))

    def test_ci_itself_fails(self):
        """The real script and list, around a build and linters that do nothing."""
        tree = self.directory("tree")
        shutil.copytree(harness.SOURCE / ".ci", tree / ".ci")
        (tree / "tools").mkdir()
        shutil.copy(harness.SOURCE / "tools/tally", tree / "tools")
        (tree / "tools/quickstart").symlink_to(shutil.which("true"))
        (self.build / "Makefile").write_text("all check-units-sanitized config.h lint:\n\t@:\n")
        env = {**os.environ, "BUILD_DIR": str(self.build), "MAKEFLAGS": ""}

        self.record("disks", "PASS", "[       OK ] a\n")
        harness.run(tree / ".ci/run", env=env)
        self.record("disks", "PASS", "[       OK ] a\n[  SKIPPED ] b: needs a unicorn\n")
        self.assertIn("does not expect: disks: b: needs a unicorn",
                      harness.run(tree / ".ci/run", env=env, code=1).stdout)

        self.record("disks", "PASS", "[       OK ] a\n")
        (self.build / "Makefile").write_text("all config.h lint:;@:\ncheck-units-sanitized:;false")
        self.assertIn(" 1 failed", harness.run(tree / ".ci/run", env=env, code=1).stdout)


if __name__ == "__main__":
    harness.main()
