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

    def test_nothing_in_the_top_directory_can_be_named_snapshots(self):
        volume = self.volume(3)
        top = volume.mount()
        reserved = top / ".snapshots"
        (top / "dir" / ".snapshots").mkdir(parents=True)
        (top / "file").touch()
        ways = {
            "create": reserved.touch,
            "mkdir": reserved.mkdir,
            "mknod": lambda: os.mkfifo(reserved),
            "symlink": lambda: reserved.symlink_to("file"),
            "link": lambda: os.link(top / "file", reserved),
            "rename": lambda: (top / "file").rename(reserved),
            "move": lambda: (top / "dir" / ".snapshots").rename(reserved),
        }
        for name, way in ways.items():
            with self.subTest(name):
                self.assertRaises(PermissionError, way)
        self.assertEqual(sorted(os.listdir(top)), ["dir", "file"])
        volume.unmount()


if __name__ == "__main__":
    harness.main()
