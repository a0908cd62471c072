"""Installed from the package, the tarball or a clone, the demo runs and an fstab line mounts.

`make check-install` builds the first two and runs this. Nothing is installed outside a sandbox."""

import os
import re

import harness
from harness import BUILD, SOURCE
from sandbox import NOBODY, Sandbox

USER_OF_LIBRARY = """
#include <piggyback.h>
int main(void) { pb_code *code; return pb_code_open("pb-all", 4, 2, 0, &code, 0, 0); }
"""


class Install(harness.Case):
    timeout = 1800

    def sandbox(self):
        box = Sandbox(self)
        box.fuse_device("666")
        box.overlay("/etc", "/usr", "/var", "/run",
                    *(path for path in ("/sbin", "/lib") if not os.path.islink(path)))
        return box

    def try_it(self, box):
        home, _ = box.home_for_nobody()
        self.assertIn("Reed-Solomon", box.run("piggyfs", "demo", home, user=NOBODY).stdout)
        box.mount_from_fstab()
        box.run("systemd-analyze", "verify", "piggyfs-scrub@mnt.timer", "piggyfs-scrub@mnt.service")
        box.run("ldconfig")
        box.run("sh", "-ec", 'cc -xc - -o "$0" $(pkg-config --cflags --libs piggyback); "$0"',
                home / "user", input=USER_OF_LIBRARY)

    def leftovers(self, box):
        return box.run("find", "/usr/", "/sbin/", "/lib/systemd/", "-xdev", "-path", "*piggy*",
                       "!", "-name", "ec_piggyback_example.c",  # ISA-L's own.
                       "!", "-type", "d").stdout

    def install_from(self, tree):
        box = self.sandbox()
        box.run("sh", "-ec", 'cd "$0"; ./configure; make -j"$(nproc)"; make install', tree,
                timeout=1200)
        hidden = tree.rename(tree.with_name("hidden"))
        self.try_it(box)
        box.run("make", "-C", hidden.rename(tree), "uninstall")
        self.assertEqual(self.leftovers(box), "")

    def test_lintian_finds_no_error_but_the_missing_licence(self):
        harness.need_tools("lintian")
        said = harness.run("lintian", *(BUILD / "deb").glob("*.changes"), code=(0, 2), timeout=600)
        print(said.stdout, end="")
        self.assertEqual(set(re.findall(r"(?m)^E: [^:]*: (\S+)", said.stdout)),
                         {"no-copyright-file"})

    def test_from_the_packages(self):
        box = self.sandbox()
        packages = [path for path in (BUILD / "deb").glob("*.deb") if "dbgsym" not in path.name]
        self.assertEqual(len(packages), 3)
        box.run("dpkg", "--install", *packages)
        self.try_it(box)
        box.run("dpkg", "--purge", *(path.name.partition("_")[0] for path in packages))
        self.assertEqual(self.leftovers(box), "")

    def test_from_the_tarball(self):
        name = harness.piggyfs("--version").stdout.strip().replace(" ", "-")
        harness.run("tar", "-xf", BUILD / f"{name}.tar.gz", "-C", self.scratch)
        self.install_from(self.scratch / name)

    def test_from_a_clone(self):
        if not (SOURCE / ".git").exists():
            self.skipTest("needs a git checkout")
        tree = self.scratch / "clone"
        harness.run("git", "clone", SOURCE.as_uri(), tree)
        harness.run("autoreconf", "-i", tree)
        self.install_from(tree)


if __name__ == "__main__":
    harness.main()
