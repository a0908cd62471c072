"""A private mount namespace, where a test may change /dev, /etc or /usr and the machine stays as it
was. It goes with the test's processes."""

import json
import shutil
import subprocess

import harness

NOBODY = 65534


class Sandbox:
    def __init__(self, case):
        harness.need_root()
        harness.need_tools("unshare", "nsenter", "setpriv")
        self.case = case
        holder = case.spawn("unshare", "--mount", "--propagation", "private", "sh", "-c",
                            "echo ready; exec sleep infinity", stdout=subprocess.PIPE)
        if not holder.stdout.readline():
            case.skipTest("needs mount namespaces")
        self.enter = ["nsenter", "--mount", "--target", holder.pid]

        # Our copies of other tests' mounts would keep their daemons and loop devices alive.
        for point, kind in reversed(harness.mounts(holder.pid)):
            if not point.is_relative_to(case.scratch) and (
                    kind == "fuse.piggyfs" or point.is_relative_to(case.scratch.parent)
                    and point != case.scratch.parent):
                self.run("umount", "-icln", point, code=None)

    def run(self, *args, user=0, **options):
        become = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"] if user else []
        return harness.run(*self.enter, *become, *args, **options)

    def overlay(self, *directories):
        """From now on, what is written to these directories goes to the scratch directory."""
        layers = self.case.directory("layers")
        self.run("mount", "-t", "tmpfs", "tmpfs", layers)
        for index, directory in enumerate(directories):
            upper, work = layers / f"upper{index}", layers / f"work{index}"
            self.run("mkdir", upper, work)
            options = f"lowerdir={directory},upperdir={upper},workdir={work}"
            if self.run("mount", "-t", "overlay", "-o", options, "overlay", directory,
                        code=None).returncode:
                self.case.skipTest(f"needs an overlay on {directory}")

    def fuse_device(self, mode):
        """Put a device node of our own in the place of /dev/fuse."""
        harness.need_fuse()
        home = self.case.directory("dev")
        self.run("mount", "-t", "tmpfs", "tmpfs", home)
        if self.run("mknod", "-m", mode, home / "fuse", "c", 10, 229, code=None).returncode:
            self.case.skipTest("needs to make a device node")
        self.run("mount", "--bind", home / "fuse", "/dev/fuse")

    def home_for_nobody(self):
        """A directory of that user's, and a copy of the program that it can run."""
        home = self.case.directory("home")
        shutil.chown(home, NOBODY, NOBODY)
        program = shutil.copy(harness.PIGGYFS, self.case.directory("bin"))
        if self.run("test", "-x", program, user=NOBODY, code=None).returncode:
            self.case.skipTest("needs a scratch directory that every user can reach")
        return home, program

    def mount_from_fstab(self):
        """With piggyfs installed here, take a volume through mkfs, mount -a, umount and fsck."""
        case, home = self.case, self.case.directory("system")
        volume, point = home / "my pool.db", home / "mnt"
        point.mkdir()
        self.run("mkfs", "-t", "piggyfs", volume, *(home / f"node{i}" for i in range(3)))
        self.run("tee", "/etc/fstab", input=(
            str(volume).replace(" ", r"\040") + f" {point} piggyfs defaults,allow_other,nofail,"
            "noexec,_netdev,x-systemd.after=/srv/disk0,x-systemd.automount,repair_rate=50M 0 0\n"))

        for _ in range(2):
            self.run("mount", "-a")
        found = self.run("findmnt", "-rno", "FSTYPE,OPTIONS", "-M", point).stdout
        case.assertRegex(found, r"^fuse\.piggyfs rw,.*noexec,noatime.*allow_other\n$")
        self.run("tee", point / "note", input="kept")
        pid = json.loads(self.run("piggyfs", "status", "--json", volume).stdout)["pid"]
        self.run("umount", point)
        case.assertFalse(harness.is_running(pid), "umount returned before the daemon had gone")

        self.run("fsck", "-t", "piggyfs", "-n", volume)
        self.run("mount", "-t", "piggyfs", "-o", "ro", volume, point)
        case.assertEqual(self.run("cat", point / "note").stdout, "kept")
        self.run("umount", "-l", point)
