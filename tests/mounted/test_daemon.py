"""The daemon's life: starting, every way of ending, and answering commands meanwhile."""

import contextlib
import json
import mmap
import os
import pty
import signal
import subprocess
from pathlib import Path

import harness
from harness import MIB, piggyfs
from sandbox import NOBODY, Sandbox
from workload import read_screen


class Life(harness.Case):
    def test_mount_returns_serving_and_unmount_returns_with_the_daemon_gone(self):
        volume = self.volume()
        harness.write_random(volume.mount(background=True) / "unsynced", MIB)
        sums, pid = harness.checksums(volume.dir), volume.pid
        self.assertEqual(os.getsid(pid), pid)
        self.assertRegex(Path(f"/proc/{pid}/limits").read_text(), r"open files +(\d+) +\1 ")
        device = os.stat(volume.dir).st_dev
        read_ahead = Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb")
        if os.access(read_ahead, os.W_OK):
            self.assertEqual(read_ahead.read_text(), "4096\n")
        piggyfs("unmount", volume.dir)
        self.assertFalse(harness.is_running(pid))
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_a_plain_unmount_loses_nothing_and_the_next_user_waits(self):
        volume, sums = self.volume(), {}
        for step in range(3):
            path = volume.mount(background=True) / f"file{step}"
            sums[path.name] = harness.write_random(path, 8 * MIB, seed=step)
            harness.run("fusermount3", "-u", volume.dir)
        volume.run("fsck")
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_sigterm_takes_the_dirty_pages_of_a_file_that_is_still_mapped(self):
        volume, data = self.volume(), os.urandom(8 * MIB)
        fd = os.open(volume.mount() / "mapped", os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, len(data))
        with mmap.mmap(fd, len(data)) as pages:
            pages[:] = data
            os.kill(volume.pid, signal.SIGTERM)
            volume.wait_exit()
        with contextlib.suppress(OSError):
            os.close(fd)
        self.assertFalse(harness.is_mounted(volume.dir))
        self.assertTrue((volume.mount() / "mapped").read_bytes() == data)

    def test_a_dead_mount_is_cleared_by_mount_and_by_unmount(self):
        volume = self.volume()
        sums = harness.fill(volume.mount(), 2, 1000)
        volume.kill(detach=False)
        status = json.loads(piggyfs("status", "--json", volume.dir, code=1).stdout)
        self.assertFalse(status["mounted"])
        self.assertEqual(harness.checksums(volume.mount()), sums)
        volume.kill(detach=False)
        self.assertIn("had died", piggyfs("unmount", volume.dir).stderr)
        self.assertFalse(harness.is_mounted(volume.dir))

    def test_a_busy_mount_stays(self):
        volume = self.volume()
        with open(volume.mount() / "open", "w") as file:
            self.assertIn("busy", piggyfs("unmount", volume.dir, code=1).stderr)
            file.write("still served")
        piggyfs("unmount", volume.path)
        volume.wait_exit()

    def test_unmount_fails_if_the_last_changes_could_not_be_kept(self):
        volume = self.volume(3)
        with open(volume.mount("norepair") / "doomed", "wb", buffering=0) as file:
            volume.delete_node(0, 1, 2)
            with contextlib.suppress(OSError):
                file.write(b"nowhere to go")
        self.assertIn("may be lost", piggyfs("unmount", volume.dir, code=1).stderr)
        volume.wait_exit(1)

    def test_a_copy_of_the_mount_in_another_namespace_does_not_hold_up_unmount(self):
        volume = self.volume()
        harness.need_root()
        sums = harness.fill(volume.mount(), 1, 1000)
        self.assertEqual(Sandbox(self).run("ls", volume.dir).stdout, "file0\n")
        piggyfs("unmount", volume.dir)
        self.assertFalse(harness.is_running(volume.pid))
        volume.daemon.wait()  # libfuse leaks the path of a mount that it did not end.
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_commands_reach_a_daemon_whose_volume_file_is_gone(self):
        volume = self.volume()
        sums = harness.fill(volume.mount(), 2, 1000)
        volume.delete_file()
        self.assertEqual(volume.status()["pid"], volume.pid)
        volume.unmount()
        if not volume.path.exists():
            volume.run("recover", *volume.nodes)
        self.assertEqual(harness.checksums(volume.mount()), sums)

    def test_a_read_only_mount_writes_to_no_node(self):
        volume = self.volume()
        sums = harness.fill(volume.mount(), 2, MIB)
        volume.unmount()
        volume.delete_node(0)
        before = [harness.checksums(node) for node in volume.nodes[1:]]
        self.assertEqual(harness.checksums(volume.mount("ro")), sums)
        self.assertIn(f"node {volume.nodes[0]} is away", volume.log())
        with self.assertRaisesRegex(OSError, "Read-only"):
            (volume.dir / "new").touch()
        self.assertIn("read-only", volume.run("repair", code=1).stderr)
        volume.unmount()
        self.assertEqual([harness.checksums(node) for node in volume.nodes[1:]], before)
        self.assertFalse(volume.nodes[0].exists())


class Commands(harness.Case):
    def slow_repair(self):
        """A volume whose repair takes minutes, and the command that has begun it on a terminal."""
        volume = self.volume(6, "--shard-size", "64K")
        harness.fill(volume.mount("norepair", "repair_rate=128K"), 1, 32 * MIB)
        volume.delete_node(0)
        self.assertIn(f"piggyfs repair {volume.path}", volume.run("status", code=1).stdout)
        screen, terminal = pty.openpty()
        self.addCleanup(os.close, screen)
        repair = self.spawn(harness.PIGGYFS, "repair", volume.dir, stderr=terminal,
                            stdout=subprocess.DEVNULL)
        os.close(terminal)
        return volume, repair, screen

    def read_until(self, screen, text):
        seen = read_screen(screen, text)
        self.assertIn(text, seen)
        return seen

    def test_repair_shows_its_progress_lets_status_through_and_can_be_interrupted(self):
        volume, repair, screen = self.slow_repair()
        self.assertRegex(self.read_until(screen, " left"), r"\[#*-+\] \d+%, \d+ (s|min).* left")
        self.assertEqual(volume.status()["state"], "repairing")
        repair.send_signal(signal.SIGINT)
        self.read_until(screen, "again to resume")
        self.assertEqual(repair.wait(), 1)
        volume.unmount()
        self.assertGreater(volume.json("repair")["rebuilt_bytes"], 0)
        self.assertEqual(volume.status()["state"], "healthy")

    def test_unmount_ends_a_command_that_is_running(self):
        volume, repair, screen = self.slow_repair()
        self.read_until(screen, "%")
        volume.unmount()
        self.read_until(screen, "again to resume")
        self.assertEqual(repair.wait(), 1)

    def test_the_daemon_s_reason_reaches_the_command(self):
        volume = self.volume()
        volume.mount()
        self.assertIn("/nowhere", volume.run("node remove", "/nowhere", code=1).stderr)

    def test_status_names_the_files_that_are_lost(self):
        volume, name = self.volume(3), os.fsdecode(b'photo \n"\xff')
        harness.write_random(volume.mount() / name, 20 * MIB)
        volume.unmount()
        with volume.nodes_away(0, 1):
            volume.mount("norepair")
            status = volume.json("status", code=2)
            self.assertEqual((status["state"], status["lost_files"]), ("failed", ["/" + name]))
            self.assertIn("""$'/photo \\x0a"\\xff'""", volume.run("status", code=2).stdout)
            volume.unmount()
        self.assertEqual(volume.status()["lost_files"], [])


class Users(harness.Case):
    def test_nothing_needs_root(self):
        box = Sandbox(self)
        box.fuse_device("666")
        home, program = box.home_for_nobody()
        volume, point, nodes = home / "v.db", home / "mnt", [home / f"n{i}" for i in range(4)]

        def run(*args, **options):
            return box.run(*args, user=NOBODY, **options)

        run("mkdir", point)
        run(program, "create", volume, *nodes)
        run(program, "mount", volume, point)
        run("cp", program, point / "copy")
        run("sync", point / "copy")
        run("rm", "-rf", nodes[0])
        run(program, "repair", point)
        self.assertIn("healthy", box.run(program, "status", point).stdout)
        self.assertIn("only its owner and root",
                      box.run(program, "status", volume, user=NOBODY - 1, code=3).stderr)
        run(program, "scrub", point)
        run(program, "unmount", point)
        run("rm", "-rf", volume, nodes[1])
        run(program, "recover", volume, nodes[0], *nodes[2:])
        run(program, "fsck", "-y", volume, code=1)
        run(program, "mount", volume, point)
        run("cmp", program, point / "copy")
        box.run(program, "unmount", point)

    def test_what_keeps_a_user_from_mounting_is_named(self):
        box = Sandbox(self)
        home, program = box.home_for_nobody()
        volume = home / "v.db"
        box.run("mkdir", home / "mnt", user=NOBODY)
        box.run(program, "create", volume, home / "a", home / "b", user=NOBODY)
        before = harness.checksums(home)

        def refusal(*args):
            return box.run(program, "mount", volume, *args, user=NOBODY, code=1).stderr

        box.fuse_device("600")
        self.assertRegex(refusal(home / "mnt"), "no access to /dev/fuse.*chmod")
        box.fuse_device("666")
        self.assertIn("one that you own", refusal(self.directory("root")))
        if os.path.exists("/etc/fuse.conf"):
            box.run("mount", "--bind", "/dev/null", "/etc/fuse.conf")
        self.assertIn("user_allow_other", refusal(home / "mnt", "-o", "allow_other"))
        self.assertEqual(harness.checksums(home), before)


if __name__ == "__main__":
    harness.main()
