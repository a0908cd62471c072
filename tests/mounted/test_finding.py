"""Commands find the volume behind a path, and say so when its daemon is dead or stopped."""

import json
import os
import resource
import signal
from pathlib import Path

import harness
from harness import piggyfs


def status_of(path, code=0, **options):
    return json.loads(piggyfs("status", "--json", path, code=code, **options).stdout)


class Paths(harness.Case):
    def setUp(self):
        super().setUp()
        self.pool = self.volume(3)
        self.inner = self.pool.mount() / "media" / "2024"
        self.inner.mkdir(parents=True)
        (self.inner / "photo").write_text("not a database")
        self.link = self.scratch / "link"
        self.link.symlink_to(self.inner)

    def test_any_path_in_the_mount_names_the_volume(self):
        os.mkfifo(self.inner / "fifo")
        for path in self.inner, self.inner / "photo", self.inner / "fifo", self.link, ".", "..":
            self.assertEqual(status_of(path, cwd=self.inner)["pid"], self.pool.pid, path)
        for command in "repair", "scrub", "rebalance":
            piggyfs(command, self.inner)
        piggyfs("node", "clear", self.inner, self.pool.nodes[0])
        self.assertIn("already mounted", piggyfs("fsck", self.inner, code=8).stderr)
        piggyfs("status", self.inner / "mistyped.db", code=3)

    def test_so_does_a_path_in_a_bind_mount_but_not_in_another_filesystem(self):
        other = self.tmpfs(harness.MIB)
        bound = self.directory("bound")
        harness.run("mount", "--bind", self.inner.parent, bound)
        for path in bound, bound / "2024":
            self.assertEqual(status_of(path)["pid"], self.pool.pid)
        harness.run("mount", "--bind", other, self.inner)
        self.assertIn("no volume mounted", piggyfs("status", self.inner, code=3).stderr)

    def test_a_volume_file_in_the_mount_names_its_own_volume(self):
        nested = self.inner / "nested.db"
        piggyfs("create", nested, self.scratch / "a", self.scratch / "b")
        self.assertEqual(status_of(nested)["volume"], str(nested))
        Path(f"{nested}.lock").unlink(missing_ok=True)
        self.assertEqual(status_of(nested)["volume"], str(nested))

    def test_commands_that_make_or_unmount_take_no_path_inside(self):
        photo = self.inner / "photo"
        for args in (("recover", "--force", photo, *self.pool.nodes), ("unmount", self.inner),
                     ("create", photo, self.scratch / "a", self.scratch / "b")):
            self.assertIn(str(self.pool.dir), piggyfs(*args, code=1).stderr)
        self.assertEqual(photo.read_text(), "not a database")

    def test_a_node_is_called_a_node(self):
        self.assertRegex(piggyfs("status", self.pool.nodes[0], code=3).stderr,
                         "is a node: give the volume file.*recover")

    def test_a_dead_mount_is_not_green_by_any_name(self):
        pool = self.pool
        pool.kill(detach=False)
        for path in pool.dir, pool.path, self.inner, self.link:
            status = status_of(path, code=1)
            self.assertEqual((status["state"], status["dead_mount"]), ("degraded", str(pool.dir)))
        text = pool.run("status", code=1).stdout
        self.assertIn(f"piggyfs unmount {pool.dir}\n", text)
        self.assertNotRegex(text, "nothing to do|piggyfs repair")
        self.assertRegex(pool.run("status", "--prometheus", code=1).stdout,
                         r'(?s)state="degraded"} 1\n.*\npiggyfs_dead_mount{[^}]*} 1\n')
        self.assertIn("does not answer", piggyfs("rebalance", self.inner, code=1).stderr)

        elsewhere = self.directory("elsewhere")
        pool.run("mount", elsewhere)
        self.assertEqual(status_of(pool.dir, code=1)["dead_mount"], str(pool.dir))
        piggyfs("unmount", pool.dir)
        self.assertIsNone(status_of(elsewhere)["dead_mount"])
        piggyfs("unmount", elsewhere)

    def test_status_gives_up_on_a_stopped_daemon(self):
        os.kill(self.pool.pid, signal.SIGSTOP)
        self.assertIn(f"kill -CONT {self.pool.pid}",
                      piggyfs("status", self.pool.dir, code=3).stderr)


class Hooks(harness.Case):
    def script(self, directory, text):
        path = directory / "hook"
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
        return path

    def test_a_hook_gets_the_old_limit_on_files_and_may_hang(self):
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        self.addCleanup(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (500, limits[1]))
        seen, volume = self.scratch / "seen", self.volume(3)
        hook = self.script(self.scratch, f"ulimit -Sn >{seen}; exec sleep 1000")
        volume.mount("norepair", f"on_event={hook}")
        self.assertEqual(resource.prlimit(volume.pid, resource.RLIMIT_NOFILE)[0], limits[1])
        volume.delete_node(0)
        volume.status()
        self.assertEqual(harness.wait_until(lambda: seen.exists() and seen.read_text(), "the hook"),
                         "500\n")
        volume.unmount()

    def test_a_hook_on_a_hung_disk_does_not_hold_up_unmount(self):
        harness.need_fuse()
        store, point, volume = self.directory("store"), self.directory("moody"), self.volume(3)
        self.script(store, f"touch {self.scratch}/ran")
        self.spawn(harness.BUILD / "tests/mounted/moody_disk", point, cwd=store)
        harness.wait_until(lambda: harness.is_mounted(point), "the disk")
        volume.mount("norepair", f"on_event={point}/hook")
        (self.scratch / "hung").touch()
        volume.delete_node(0)
        harness.wait_until(lambda: volume.status() and str(volume.nodes[0]) in volume.log(),
                           "the event")
        piggyfs("unmount", volume.dir, timeout=30)
        volume.wait_exit()
        (self.scratch / "hung").unlink()
        harness.wait_until((self.scratch / "ran").exists, "the hook")


if __name__ == "__main__":
    harness.main()
