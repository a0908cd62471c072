"""Samba shows the schedule's snapshots as previous versions, by the lines that the manual gives.
The server has a network namespace of its own, with nothing in it but loopback."""

import re
import subprocess
import time

import harness
import snapshots
from snapshots import frozen, names

SERVER = """
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
disable netbios = yes
load printers = no
map to guest = bad user
log file = {home}/log
ncalrpc dir = {home}/ncalrpc
private dir = {home}
lock directory = {home}
state directory = {home}
cache directory = {home}
pid directory = {home}

{share}
guest ok = yes
"""


def documented_share():
    manual = (harness.SOURCE / "docs" / "snapshots.md").read_text()
    return re.search(r"```ini\n(\[pool\]\n.*?)```", manual, re.S)[1]


class Samba(snapshots.Case):
    def serve(self, top):
        """Returns a function that gives smbclient a command."""
        home = self.directory("samba")
        config = home / "smb.conf"
        config.write_text(SERVER.format(home=home,
                                        share=documented_share().replace("/mnt/pool", str(top))))
        server = self.spawn("unshare", "--net", "sh", "-c",
                            'ip link set lo up && echo && exec smbd --foreground -s "$0"', config,
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.assertTrue(server.stdout.readline(), "cannot make a network namespace")

        def client(command, code=0):
            return harness.run("nsenter", "--net", "--target", server.pid, "smbclient",
                               "//127.0.0.1/pool", "--configfile", config, "--no-pass",
                               "--command", command, code=code)

        harness.wait_until(lambda: client("ls", code=None).returncode == 0, "smbd")
        return client

    def test_previous_versions_are_listed_and_read(self):
        harness.need_root()
        harness.need_tools("smbd", "smbclient", "unshare", "nsenter", "ip")
        volume = self.volume(3)
        top = volume.mount("allow_other")
        (top / "dir").mkdir()
        versions = {}
        for text in "first", "second":
            (top / "dir" / "note").write_text(text)
            volume.run("set", "snapshots=1s:100")
            name = harness.wait_until(lambda: [
                name for name in names(volume)
                if (frozen(volume, name) / "dir" / "note").read_text() == text], "a snapshot")[0]
            volume.run("set", "snapshots=off")
            versions[name.replace("auto-", "@GMT-")] = text
            time.sleep(1)
        volume.run("snapshot create", "by-hand")
        (top / "dir" / "note").write_text("live")

        client = self.serve(top)
        self.assertNotIn(".snapshots", client("ls").stdout)
        listed = re.findall(r"^@GMT-[-.\d]+$", client("allinfo dir/note").stdout, re.M)
        self.assertEqual(sorted(listed), sorted(versions))
        got = self.scratch / "got"
        for version, text in {**versions, "": "live"}.items():
            client(f"get {version}/dir/note {got}")
            self.assertEqual(got.read_text(), text)


if __name__ == "__main__":
    harness.main()
