"""libpiggyback as another program meets it: installed, found by pkg-config, and documented."""

import os
import re
import shlex
from pathlib import Path

import harness

MANUAL = (harness.SOURCE / "docs" / "library.md").read_text(encoding="utf-8")


class Installed(harness.Case):
    def setUp(self):
        super().setUp()
        harness.need_tools("make", "pkg-config", "nm")
        harness.run("make", "-C", harness.BUILD, f"DESTDIR={self.scratch}",
                    "install-libLTLIBRARIES", "install-includeHEADERS", "install-pkgconfigDATA",
                    env={**os.environ, "MAKEFLAGS": ""})
        self.header = next(self.scratch.rglob("piggyback.h"))
        self.libdir = next(self.scratch.rglob("libpiggyback.a")).parent
        self.module = next(self.scratch.rglob("piggyback.pc"))

    def flags(self, *options):
        return shlex.split(harness.run(
            "pkg-config", f"--define-variable=libdir={self.libdir}",
            f"--define-variable=includedir={self.header.parent}", "--cflags", "--libs", *options,
            self.module).stdout)

    def run_example(self, flags):
        source, program = self.scratch / "example.c", self.scratch / "example"
        source.write_text(re.search(r"```c\n(.*?)```", MANUAL, re.S)[1])
        harness.run(*shlex.split(os.environ.get("PIGGYFS_CC", "cc")), "-std=c99", "-Wall",
                    "-Wextra", "-pedantic", "-Werror", source, "-o", program, *flags)
        output = harness.run(program, env={**os.environ, "LD_LIBRARY_PATH": str(self.libdir)})
        self.assertEqual(output.stdout, re.search(r"a\.out\n(.*?)```", MANUAL, re.S)[1])

    def symbols(self, *options):
        lines = harness.run("nm", "--defined-only", *options).stdout.splitlines()
        names = {line.split()[2] for line in lines if len(line.split()) == 3}
        return {name for name in names if not name.startswith("__")}  # The compiler's own.

    def test_the_example_runs_on_the_shared_library(self):
        self.run_example(self.flags())

    def test_the_example_runs_on_the_static_library(self):
        for path in self.libdir.glob("libpiggyback.so*"):
            path.unlink()
        self.run_example(self.flags("--static"))

    def test_exports_are_the_functions_of_the_header(self):
        declared = set(re.findall(r"\b(pb_\w+)\(", self.header.read_text()))
        self.assertIn("pb_encode", declared)
        self.assertEqual(self.symbols("-D", Path(self.libdir, "libpiggyback.so")), declared)
        in_archive = self.symbols("-g", Path(self.libdir, "libpiggyback.a"))
        self.assertEqual({name for name in in_archive if not name.startswith("pb__")}, declared)


if __name__ == "__main__":
    harness.main()
