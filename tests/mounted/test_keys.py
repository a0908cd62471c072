"""Passphrases: where they come from, what a wrong one does, and changing them."""

import fcntl
import json
import os
import pty
import select
import shutil
import signal
import struct
import termios
from pathlib import Path

import encrypted
import faults
import harness
from encrypted import PASSPHRASE
from sandbox import NOBODY, Sandbox


def slots(volume, **options):
    return volume.json("status", code=(0, 1), **options)["encryption"]["slots"]


class Terminal:
    """A command with a terminal of its own, on which the test types."""

    def __init__(self, case, *args):
        self.ours, self.theirs = pty.openpty()
        case.addCleanup(os.close, self.ours)
        case.addCleanup(os.close, self.theirs)
        self.shown = b""
        self.child = case.spawn(encrypted.CHEAP_KEYS, *args, start_new_session=True,
                                stdin=self.theirs, stdout=self.theirs, stderr=self.theirs,
                                preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))

    def _read(self):
        while select.select([self.ours], [], [], 0)[0]:
            self.shown += os.read(self.ours, 4096)
        return self.shown

    def answer(self, prompt, text):
        harness.wait_until(lambda: prompt in self._read(), lambda: f"{prompt} in {self.shown}")
        os.write(self.ours, text)

    def finish(self):
        harness.wait_until(lambda: self._read() and self.child.poll() is not None, "the command")
        assert PASSPHRASE not in self._read(), "the passphrase was shown"
        assert termios.tcgetattr(self.theirs)[3] & termios.ECHO, "the terminal was left silent"
        return self.child.returncode


class Sources(encrypted.Case):
    def test_a_key_file_is_its_bytes_less_one_newline(self):
        volume = self.encrypted(3)
        self.assertEqual(volume.status()["encryption"],
                         {"cipher": "chacha20-poly1305", "slots": [0]})
        volume.run("status", key=self.key_file(PASSPHRASE))
        volume.run("status", key="/dev/stdin", input=PASSPHRASE.decode())
        for content in PASSPHRASE + b"\n\n", PASSPHRASE + b"\0":
            volume.run("status", key=self.key_file(content), code=3)

    def test_create_refuses_what_would_not_encrypt(self):
        volume = self.encrypted(3, create=False)
        volume.run("create", *volume.nodes, code=2)
        for key in None, self.key_file(b""), self.key_file(b"\n"), self.scratch / "absent":
            volume.run("create", *volume.nodes, "--encrypt", key=key, code=1)
        self.assertEqual(list(volume.path.parent.iterdir()), [volume.dir])

    def test_a_real_slot_has_the_full_cost(self):
        volume = self.encrypted(2, create=False)
        volume.program = harness.PIGGYFS
        volume.run("create", *volume.nodes, "--encrypt")
        root = (volume.nodes[0] / "root").read_bytes()
        self.assertEqual(struct.unpack_from("<QBII", root, 32), (1, 1, 3, 256 * 1024))

    def test_the_terminal_is_asked(self):
        harness.need_fuse()
        volume = self.encrypted(3, create=False)
        for again, code in (b"a slip\n", 1), (PASSPHRASE + b"\n", 0):
            terminal = Terminal(self, "create", volume.path, *volume.nodes, "--encrypt")
            terminal.answer(b"New passphrase", PASSPHRASE + b"\n")
            terminal.answer(b"again", again)
            self.assertEqual(terminal.finish(), code)

        terminal = Terminal(self, "fsck", volume.path, "-y")
        terminal.answer(b"Passphrase", b"\x03")
        self.assertEqual(terminal.finish(), -signal.SIGINT)

        for command in ["fsck", volume.path, "-y"], ["mount", volume.path, volume.dir]:
            terminal = Terminal(self, *command)
            terminal.answer(b"Passphrase", PASSPHRASE + b"\n")
            self.assertEqual(terminal.finish(), 0)
        harness.piggyfs("unmount", volume.dir)

    def test_only_mount_asks_systemd(self):
        harness.need_fuse()
        volume = self.encrypted(3)
        agent = self.directory("bin") / "systemd-ask-password"
        env = {**os.environ, "PATH": f"{agent.parent}:{os.environ['PATH']}"}
        for status, code in (1, 1), (0, 0):
            agent.write_text(f'#!/bin/sh\necho "$@" >"$0.args"\ncat {volume.key}\nexit {status}\n')
            agent.chmod(0o755)
            volume.run("status", key=None, env=env, code=3)
            volume.run("mount", volume.dir, key=None, env=env, code=code)
        self.assertIn(str(volume.path), agent.with_suffix(".args").read_text())
        self.assertNotIn("--keyname", agent.with_suffix(".args").read_text())

        # A mounted volume needs no key, and its daemon leaves no core.
        limits = Path(f"/proc/{volume.json('status', key=None)['pid']}/limits").read_text()
        self.assertRegex(limits, r"core file size +0 +0 ")
        volume.run("scrub", key=None)
        harness.piggyfs("unmount", volume.dir)

    def test_a_plain_user_mounts_and_cannot_read_the_daemons_memory(self):
        box = Sandbox(self)
        box.fuse_device("666")
        home, program = box.home_for_nobody()
        shutil.copy(encrypted.CHEAP_KEYS, program)
        path, key = home / "volume.db", self.key_file(PASSPHRASE)

        def run(*args, **options):
            return box.run(*args, user=NOBODY, cwd=home, **options).stdout

        run("mkdir", home / "mnt")
        run(program, "create", path, home / "a", home / "b", "--encrypt", "--key-file", key)
        run(program, "mount", path, home / "mnt", "-o", f"keyfile={key}")
        run("tee", home / "mnt/note", input="kept")
        pid = json.loads(run(program, "status", path, "--json"))["pid"]
        run("cat", f"/proc/{pid}/maps", code=1)
        self.assertEqual(run("cat", home / "mnt/note"), "kept")
        run(program, "unmount", home / "mnt")
        self.assertFalse(harness.is_running(pid))


class Refusals(encrypted.Case):
    def assert_all_refuse(self, volume, key):
        other = volume.path.with_name("other.db")
        before = faults.snapshot(volume)
        for code, command, *args in (
                (3, "status"), (8, "fsck"), (8, "fsck", "-y"), (1, "repair"), (1, "scrub"),
                (1, "rebalance"), (1, "recode", "--code", "rs"), (1, "upgrade"),
                (1, "set", "snapshots=1h:2"), (1, "snapshot create", "a"), (1, "snapshot list"),
                (1, "send", "a"),
                (1, "node add", self.scratch / "new"), (1, "recover", "--force", *volume.nodes),
                (1, "key add", "--new-key-file", volume.key), (1, "key remove", "0"),
                *([(1, "mount", volume.dir), (1, "mount", volume.dir, "-o", "ro")] if key else [])):
            done = volume.run(command, *args, key=key, code=code)
            self.assertRegex(done.stderr, "passphrase|not encrypted")
            self.assertNotIn("damaged", done.stderr)
        harness.piggyfs("recover", other, *volume.nodes, *(["--key-file", key] if key else []),
                        code=1, start_new_session=True)
        self.assertEqual(faults.snapshot(volume), before)
        self.assertEqual(list(other.parent.glob("other*")), [])

    def test_a_wrong_or_missing_key_changes_nothing_after_a_kill(self):
        volume = self.encrypted(3)
        sums = harness.fill(volume.mount(), 2, 50_000)
        volume.kill()
        self.assert_all_refuse(volume, self.key_file(b"wrong"))
        self.assert_all_refuse(volume, None)
        self.assert_holds(volume, sums)

    def test_a_key_for_a_plain_volume_is_refused(self):
        harness.need_fuse()
        volume = self.encrypted(3, create=False)
        volume.run("create", *volume.nodes, key=None)
        self.assertIsNone(volume.json("status", key=None)["encryption"])
        self.assert_all_refuse(volume, volume.key)
        volume.run("key add", "--new-key-file", volume.key, key=None, code=1)

        harness.Volume.mount(volume)
        volume.run("status", code=3)
        volume.unmount()


class Changes(encrypted.Case):
    def add_change_and_remove(self, volume):
        second, third = self.key_file(b"second"), self.key_file(b"third")
        volume.run("key remove", "0", code=1)
        volume.run("key remove", "8", code=2)
        volume.run("key add", code=1)
        volume.run("key add", "--new-key-file", self.key_file(b""), code=1)
        for key in None, second:
            volume.run("key add", "--new-key-file", second, key=key, code=1)
        for _ in range(7):
            volume.run("key add", "--new-key-file", second)
        self.assertIn("in use", volume.run("key add", "--new-key-file", third, code=1).stderr)
        for slot in range(2, 8):
            volume.run("key remove", str(slot))
        volume.run("key remove", "2", code=1)
        volume.run("key remove", "0")
        self.assertEqual(slots(volume, key=second), [1])

        volume.run("key change", "--new-key-file", third, key=second)
        volume.run("key add", "--new-key-file", third, key=second, code=1)
        volume.run("key add", "--new-key-file", self.key_file(b"fourth"), key=third)
        self.assertEqual(slots(volume, key=third), [0, 1])
        gone, volume.key = [volume.key, second], third
        return gone

    def test_unmounted(self):
        volume = self.encrypted(3)
        for key in self.add_change_and_remove(volume):
            volume.run("status", key=key, code=3)
        before = faults.snapshot(volume)
        volume.run("key remove", "5", code=1)
        self.assertEqual(faults.snapshot(volume), before)

    def test_mounted_and_then_killed(self):
        volume = self.encrypted(3)
        sums = harness.fill(volume.mount(), 2, 50_000)
        first_slot = (volume.nodes[0] / "root").read_bytes()[49:113]
        self.assertIn(first_slot, volume.path.read_bytes())
        gone = self.add_change_and_remove(volume)
        volume.kill()
        for path in encrypted.stored_files(volume):
            self.assertNotIn(first_slot, path.read_bytes(), path)

        volume.delete_file()
        for key in gone:
            volume.run("recover", *volume.nodes, key=key, code=1)
        volume.run("recover", *volume.nodes)
        self.assert_holds(volume, sums)

    def test_a_node_that_is_away_gets_the_slots_later(self):
        volume = self.encrypted(4)
        old, new = volume.key, self.key_file(b"new")
        volume.run("node offline", volume.nodes[0])
        warning = volume.run("key change", "--new-key-file", new).stderr
        self.assertRegex(warning, f"{volume.nodes[0]} .* keeps the old key slots")
        self.assertNotIn(f"{volume.nodes[1]} ", warning)

        volume.key = new
        volume.run("status", key=old, code=3)
        volume.run("node online", volume.nodes[0])
        self.assertEqual(len({(node / "root").read_bytes()[40:113] for node in volume.nodes}), 1)


if __name__ == "__main__":
    harness.main()
