"""send and receive as a user meets them. Random and forged streams are in replica_test.c."""

import os
import pty
import signal
import subprocess

import faults
import harness
import snapshots
from harness import MIB
from snapshots import churn, frozen, names, picture, plant


class Replication(snapshots.Case):
    def send(self, volume, *args):
        path = volume.path.with_name("stream")
        with open(path, "wb") as file:
            subprocess.run([harness.PIGGYFS, "send", volume.path, *args], stdout=file, check=True)
        return path

    def receive(self, volume, stream, *options, code=0):
        with open(stream, "rb") as file:
            return volume.run("receive", *options, stdin=file, code=code).stderr

    def pair(self, size=200_000):
        """A mounted source with the snapshots old and new, an empty target, and the pictures."""
        source, pictures = self.volume(3), {}
        plant(source.mount(), size=size)
        for seed, name in enumerate(("old", "new")):
            churn(source.dir, seed)
            pictures[name] = self.take(source, name)
        return source, self.volume(4, "--parity", "2", "--shard-size", "64K"), pictures

    def test_full_and_incremental_streams_through_a_pipe(self):
        source, target, pictures = self.pair()
        target.run("set", "compression=zstd")
        pipe = '"$0" send "$1" $3 | "$0" receive "$2"'
        for args in "old", "new --from old":
            harness.run("bash", "-o", "pipefail", "-c", pipe, harness.PIGGYFS, source.path,
                        target.path, args)
            if source.pid:
                source.unmount()
        listed = [[{**row, "unique_bytes": 0} for row in volume.json("snapshot list")]
                  for volume in (source, target)]
        self.assertEqual(listed[0], listed[1])

        target.delete_node(0, 3)
        target.delete_file()
        target.run("recover", "--force", *target.nodes[1:3])
        target.mount()
        self.assert_shows(target, {**pictures, None: pictures["new"]})
        (target.dir / "own").write_text("with a number of its own")
        target.wait_for("healthy")
        target.unmount()
        self.assertEqual(self.fsck(target), faults.CLEAN)

    def test_a_broken_stream_is_resumed_or_undone(self):
        source, target, pictures = self.pair(MIB)
        whole = self.send(source, "old").read_bytes()
        broken = target.path.with_name("broken")
        for spoilt, words in ((whole[:3 * MIB], "ends too soon"),
                              (whole[:3 * MIB] + b"?" + whole[3 * MIB:], "damaged")):
            broken.write_bytes(spoilt)
            self.assertIn(words, self.receive(target, broken, code=1))
            self.assertEqual(names(target), [])
            token = target.status()["resume_token"]
            self.assertIn(token, target.run("status").stdout)
            self.assertIn("unfinished", target.run("snapshot create", "half", code=1).stderr)
            self.assertEqual(os.listdir(target.mount("ro")), [])
            target.unmount()
            self.assertEqual(self.fsck(target), faults.CLEAN)
            target.run("fsck", "-y")
            self.assertEqual(target.status()["resume_token"], token)
        rest = self.send(source, "old", "--resume", token)
        self.assertLess(rest.stat().st_size, len(whole) - MIB)
        self.receive(target, rest)

        broken.write_bytes(self.send(source, "new", "--from", "old").read_bytes()[:-1])
        self.receive(target, broken, code=1)
        target.mount()
        self.assertIsNone(target.status()["resume_token"])
        self.assert_shows(target, {"old": pictures["old"], None: pictures["old"]})
        target.unmount()
        self.receive(target, self.send(source, "new", "--from", "old"))
        self.assert_keeps(target, {**pictures, None: pictures["new"]})

    def test_a_killed_receive_is_resumed(self):
        source, target, pictures = self.pair(MIB)
        whole = self.send(source, "old").read_bytes()
        receive = self.spawn(harness.PIGGYFS, "receive", target.path, stdin=subprocess.PIPE)
        os.write(receive.stdin.fileno(), whole[:-1])
        receive.send_signal(signal.SIGKILL)
        receive.wait()
        receive.stdin.close()
        token = target.status()["resume_token"]  # None if nothing was durable yet.
        self.receive(target, self.send(source, "old", *(["--resume", token] if token else [])))
        self.assert_keeps(target, {"old": pictures["old"], None: pictures["old"]})

    def test_refusals_name_their_cause_and_change_nothing(self):
        source, target, pictures = self.pair()

        def refused(stream, words):
            before = faults.snapshot(target)
            self.assertIn(words, self.receive(target, stream, code=1))
            self.assertEqual(faults.snapshot(target), before)

        refused(os.devnull, "ends too soon")
        refused(__file__, "no stream")
        refused(self.send(source, "new", "--from", "old"), "lacks the snapshot")
        self.receive(target, self.send(source, "old"))
        refused(self.send(source, "old"), "already")
        refused(self.send(source, "new"), "empty tree")
        increment = self.send(source, "new", "--from", "old")
        (target.mount() / "own").touch()
        self.assertIn("unmount", self.receive(target, increment, code=1))
        target.unmount()
        refused(increment, "--force")
        self.receive(target, increment, "--force")
        self.assertEqual(picture(target.mount()), pictures["new"])

        for args, code, words in ((["gone"], 1, "no snapshot named gone"),
                                  (["old", "--from", "new"], 1, "not older"),
                                  (["a/b"], 2, "cannot be named"),
                                  (["new", "--resume", "00"], 2, "no token")):
            done = source.run("send", *args, code=code)
            self.assertEqual(done.stdout, "")
            self.assertIn(words, done.stderr)
        ends = pty.openpty()
        done = subprocess.run([harness.PIGGYFS, "send", source.path, "old"], stdout=ends[1],
                              stderr=subprocess.PIPE, text=True, check=False)
        for end in ends:
            os.close(end)
        self.assertEqual(done.returncode, 1)
        self.assertIn("terminal", done.stderr)

    def test_a_stalled_send_keeps_its_snapshot_but_not_the_mount(self):
        source, _, pictures = self.pair(2 * MIB)  # More than the socket and the pipe hold.
        send = self.spawn(harness.PIGGYFS, "send", source.path, "old", stdout=subprocess.PIPE,
                          stderr=subprocess.DEVNULL)
        os.read(send.stdout.fileno(), 1)
        self.assertIn("being sent", source.run("snapshot delete", "old", code=1).stderr)
        self.assertEqual(picture(frozen(source, "old")), pictures["old"])
        source.unmount()
        while os.read(send.stdout.fileno(), MIB):
            pass
        send.stdout.close()
        self.assertEqual(send.wait(), 1)

    def test_unreadable_data_fails_send(self):
        source, _, _ = self.pair()
        source.unmount()
        faults.scramble(faults.shards_in(*source.nodes[:2]))
        self.assertRegex(source.run("send", "old", code=1).stderr, "cannot read .*old")


if __name__ == "__main__":
    harness.main()
