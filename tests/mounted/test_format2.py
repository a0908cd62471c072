"""A new volume has format 2, as a user sees it. test_format1.py upgrades old ones."""

import os

import faults
import harness


class Format2(harness.Case):
    def test_upgrade_refuses_a_mount_and_has_nothing_else_to_do(self):
        volume = self.volume(3)
        self.assertEqual(volume.status()["format"], 2)
        before = faults.snapshot(volume)
        self.assertIn("nothing to do", volume.run("upgrade").stderr)
        self.assertEqual(faults.snapshot(volume), before)

        volume.mount()
        self.assertEqual(volume.status()["format"], 2)
        self.assertIn("format:  2\n", volume.run("status").stdout)
        self.assertIn("unmount it first", volume.run("upgrade", code=1).stderr)
        volume.unmount()

    def test_settings_are_durable_on_the_nodes(self):
        volume = self.volume(3)
        self.assertEqual(volume.status()["settings"]["snapshots"], "off")
        volume.run("set", "snapshots=1h:24,1d:30")
        self.assertIn("snapshots=1h:24,1d:30\n", volume.run("status").stdout)

        volume.mount("ro")
        self.assertRegex(volume.run("set", "snapshots=off", code=1).stderr, "[Rr]ead-only")
        volume.remount()
        self.assertEqual(volume.status()["settings"]["snapshots"], "1h:24,1d:30")
        volume.run("set", "snapshots=1w:4")
        volume.kill()
        volume.delete_file()
        volume.run("recover", *volume.nodes)
        self.assertEqual(volume.status()["settings"]["snapshots"], "1w:4")

    def test_nothing_in_the_top_directory_can_be_named_snapshots(self):
        volume = self.volume(3)
        top = volume.mount()
        reserved = top / ".snapshots"
        (top / "dir" / ".snapshots").mkdir(parents=True)
        (top / "file").touch()
        ways = {
            "create": lambda: open(reserved, "x"),
            "mkdir": reserved.mkdir,
            "mknod": lambda: os.mkfifo(reserved),
            "symlink": lambda: reserved.symlink_to("file"),
            "link": lambda: os.link(top / "file", reserved),
            "rename": lambda: (top / "file").rename(reserved),
            "move": lambda: (top / "dir" / ".snapshots").rename(reserved),
        }
        for name, way in ways.items():
            with self.subTest(name):
                self.assertRaises(OSError, way)
                self.assertEqual(os.listdir(reserved), [])
        self.assertEqual(sorted(os.listdir(top)), ["dir", "file"])
        volume.unmount()


if __name__ == "__main__":
    harness.main()
