"""Other users can read nothing that a volume keeps, and cannot command its daemon."""

import contextlib
import os
import socket
import struct

import faults
import harness

NOBODY = 65534
HELLO, REQUEST, DENIED, STOP = 0, 1, 3, 10


def socket_name(volume):
    digest = 0xcbf29ce484222325
    for byte in os.fsencode(volume.path):
        digest = (digest ^ byte) * 0x100000001b3 % (1 << 64)
    return f"\0piggyfs/{digest:016x}"


def ask_to_stop(volume, uid):
    """Send the request whatever the daemon's hello says, and return the hello's phase."""
    request = struct.pack("<B6Q", REQUEST, STOP, 0, 0, 0, 0, 0)
    with socket.socket(socket.AF_UNIX) as channel:
        channel.settimeout(60)
        with acting_as(uid):
            channel.connect(socket_name(volume))
        try:
            channel.sendall(struct.pack("<I", len(request)) + request)
        except BrokenPipeError:
            pass
        _, kind, _, phase = struct.unpack("<IBQQ", channel.recv(21, socket.MSG_WAITALL))
        try:
            while channel.recv(4096):
                pass
        except ConnectionResetError:
            pass
    assert kind == HELLO
    return phase


@contextlib.contextmanager
def acting_as(uid):
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


class Access(faults.Case):
    def assert_private(self, volume):
        modes = {path: oct(path.stat().st_mode) for path in faults.snapshot(volume)
                 if path.stat().st_mode & 0o077}
        self.assertEqual(modes, {})

    def test_no_file_is_open_to_others_whatever_the_umask(self):
        self.addCleanup(os.umask, os.umask(0))
        volume, _ = self.filled()
        volume.kill()
        self.assert_private(volume)
        volume.delete_node(0)
        volume.run("recover", "--force", *volume.nodes[1:])
        volume.run("repair")
        self.assert_private(volume)
        volume.mount()
        volume.delete_file()
        volume.unmount()
        self.assertTrue(volume.path.exists())
        self.assert_private(volume)

    def test_the_control_socket_refuses_another_user(self):
        harness.need_root()
        volume, sums = self.filled()
        self.assertEqual(ask_to_stop(volume, NOBODY), DENIED)
        self.assertEqual(volume.status()["pid"], volume.pid)
        self.assertEqual(harness.checksums(volume.dir), sums)
        self.assertNotEqual(ask_to_stop(volume, 0), DENIED)
        volume.wait_exit()

    def new_socket(self):
        made = socket.socket(socket.AF_UNIX)
        self.addCleanup(made.close)
        return made

    def squat(self, name, manner):
        squatter = self.new_socket()
        with acting_as(NOBODY):
            squatter.bind(name)
            if manner != "bound":
                squatter.listen(0 if manner == "full" else 100)
        if manner == "full":
            self.new_socket().connect(name)
        return squatter

    def test_a_user_who_took_the_socket_s_name_stops_nothing(self):
        harness.need_root()
        for manner in "bound", "listening", "full":
            with self.subTest(manner):
                volume = self.volume(3)
                first = self.squat(socket_name(volume), manner)
                self.squat(socket_name(volume) + "/0000000000000000", manner)
                volume.mount()
                self.assertEqual(volume.status()["pid"], volume.pid)
                first.close()
                self.assertIn("already mounted",
                              volume.run("mount", self.directory("other"), code=1).stderr)
                volume.unmount()
                self.assertIsNone(volume.status()["pid"])


if __name__ == "__main__":
    harness.main()
