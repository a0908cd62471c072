"""Being told, and the system's own ways: metrics, events, fstab, units and completion."""

import json
import os
import signal
import subprocess
import time

import harness
from harness import MIB, SOURCE
from sandbox import Sandbox

HELPERS = "mount.piggyfs", "umount.fuse.piggyfs", "fsck.piggyfs", "mkfs.piggyfs"


class BeingTold(harness.Case):
    def test_promtool_accepts_the_metrics_and_the_rules_fire_on_them(self):
        harness.need_tools("promtool")
        home = self.directory("odd")
        volume = self.volume([home / 'a"b', home / "c\nd\\", home / os.fsdecode(b"e\xff")])
        harness.fill(volume.mount(), 1, MIB)
        volume.remount("norepair")
        volume.delete_node(1)
        metrics = volume.run("status", "--prometheus", code=1).stdout
        harness.run("promtool", "check", "metrics", input=metrics)
        rules = SOURCE / "tools/system/alerts.yml"
        harness.run("promtool", "check", "rules", rules)

        samples = [line.rsplit(" ", 1) for line in metrics.splitlines() if line[0] != "#"]
        firing = [{"labels": f'{{alertname="Piggyfs{name}"}}', "value": 1}
                  for name in ("NoRedundancy", "NodeDown", "RepairStalled")]
        query = 'count by (alertname) (ALERTS{alertstate="firing",alertname!~".*Full"})'
        (home / "test.yml").write_text(json.dumps({"rule_files": [str(rules)], "tests": [{
            "interval": "1m",
            "input_series": [{"series": name, "values": f"{n}+0x70"} for name, n in samples],
            "promql_expr_test": [{"expr": query, "eval_time": "65m", "exp_samples": firing}]}]}))
        harness.run("promtool", "test", "rules", home / "test.yml")

    def test_watch_shows_each_change(self):
        volume = self.volume(3)
        harness.fill(volume.mount("norepair"), 1, MIB)
        watch = self.spawn(harness.PIGGYFS, "status", "--watch", volume.dir, text=True,
                           stdout=subprocess.PIPE)
        states = (line.split()[1] for line in watch.stdout if line.startswith("state:"))
        self.assertEqual(next(states), "healthy")
        volume.delete_node(0)
        self.assertIn("degraded:", states)
        volume.run("repair")
        self.assertIn("healthy", states)
        watch.send_signal(signal.SIGINT)
        self.assertEqual(watch.wait(), 0)

    def test_on_event_is_run_with_no_shell_for_each_kind_of_event(self):
        home = self.directory("hook")
        hook, record = home / "tell, me; $(now)", home / "events"
        hook.write_text(f"#!/bin/sh\nprintf '%s|%s|%s\\n' \"$@\" >>'{record}'\n")
        hook.chmod(0o755)
        record.touch()
        volume = self.volume([home / f"node {i} `x`" for i in range(3)], "--shard-size", "256K")
        harness.fill(volume.mount(), 1, 4 * MIB)
        volume.remount(f'on_event="{hook}"')

        def told(event, node=""):
            harness.wait_until(lambda: f"{event}|{volume.path}|{node}" in record.read_text(),
                               lambda: f"{event}, after {record.read_text()}")

        def damage(*indexes):
            for index in indexes:
                for shard in (volume.nodes[index] / "shards").glob("*/*"):
                    shard.write_bytes(os.urandom(shard.stat().st_size))

        self.assertEqual(record.read_text(), "")
        volume.delete_node(0)
        told("node_lost", volume.nodes[0])
        told("repair_done")
        damage(1)
        volume.run("scrub")
        told("damage_found")
        self.assertNotIn("data_lost", record.read_text())
        damage(0, 2)
        self.assertEqual(volume.json("scrub", code=1)["lost_files"], ["/file0"])
        told("data_lost")

    def test_a_hook_that_hangs_holds_up_neither_repair_nor_unmount(self):
        hook = self.scratch / "hook"
        hook.write_text(f"#!/bin/sh\ntouch '{hook}.ran'\nexec sleep 1000\n")
        hook.chmod(0o755)
        volume = self.volume(3)
        harness.fill(volume.mount(f"on_event={hook}"), 1, MIB)
        volume.delete_node(0)
        volume.wait_for("healthy")
        harness.wait_until(lambda: os.path.exists(f"{hook}.ran"), "the hook")
        harness.piggyfs("unmount", volume.dir, timeout=45)  # The hook would be killed after 60.
        volume.run("fsck")

    def test_an_idle_mount_writes_nothing_to_any_node(self):
        volume = self.volume(3)
        sums = harness.fill(volume.mount(), 3, 300_000)

        def snapshot():
            return {path: path.stat().st_ctime_ns
                    for node in volume.nodes for path in [node, *node.rglob("*")]}

        before = snapshot()
        for _ in range(harness.sized(7, 120)):
            harness.evict(volume.dir)
            self.assertEqual(harness.checksums(volume.dir), sums)
            volume.run("status", "--prometheus")
            time.sleep(1)
        self.assertEqual(snapshot(), before)


class System(harness.Case):
    def test_mount_fsck_mkfs_and_fstab_find_their_helpers(self):
        harness.need_fuse()
        box = Sandbox(self)
        box.overlay("/etc", "/usr", "/run", *([] if os.path.islink("/sbin") else ["/sbin"]))
        for path in [f"/sbin/{name}" for name in HELPERS] + ["/usr/local/bin/piggyfs"]:
            box.run("ln", "-sf", harness.PIGGYFS, path)
        box.mount_from_fstab()

    def test_systemd_accepts_the_units(self):
        harness.need_tools("systemd-analyze")
        units = SOURCE / "tools/system"
        service = (units / "piggyfs-scrub@.service.in").read_text()
        (self.scratch / "piggyfs-scrub@.service").write_text(
            service.replace("@bindir@", str(harness.PIGGYFS.parent)))
        harness.run("cp", units / "piggyfs-scrub@.timer", self.scratch)
        said = harness.run("systemd-analyze", "verify", "--man=no",
                           self.scratch / "piggyfs-scrub@mnt-pool.timer",
                           self.scratch / "piggyfs-scrub@mnt-pool.service")
        self.assertNotIn("piggyfs", said.stdout + said.stderr)

    def test_in_the_documented_fstab_the_pool_follows_its_disks_and_needs_none(self):
        generator = "/lib/systemd/system-generators/systemd-fstab-generator"
        harness.need_tools(generator)
        manual = (SOURCE / "docs/operations.md").read_text()
        (self.scratch / "fstab").write_text(manual.split("```fstab\n")[1].split("```")[0])
        out = self.directory("units")
        harness.run(generator, out, out, out,
                    env={**os.environ, "SYSTEMD_FSTAB": str(self.scratch / "fstab")})
        pool = (out / "mnt-pool.mount").read_text()
        disks = [path.name for path in out.glob("srv-disk*.mount")]
        self.assertGreaterEqual(len(disks), 3)
        for disk in disks:
            self.assertRegex(pool, f"(?m)^After=.*{disk}")
        self.assertNotRegex(pool, "(?m)^(Requires|BindsTo).*disk")
        self.assertEqual(list(out.glob("*.requires/*.mount")), [])

    def test_bash_completes_commands_options_and_codes(self):
        script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
                  '_piggyfs "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[*]}"')
        volume = self.volume(2)
        volume.run("snapshot create", "monday")
        for words, want in ((["snapshot", "d"], "delete diff"), (["set", "v", "sn"], "snapshots="),
                            (["snapshot", "restore", volume.path, "mo"], "monday"),
                            (["reco"], "recover recode"), (["node", "re"], "remove replace"),
                            (["status", "v", "--p"], "--prometheus"), (["status", "/mn"], ""),
                            (["create", "--code", "cl"], "clay"),
                            (["recode", "--code", "pb-r"], "pb-radix"),
                            (["mount", "-o", "ro,nor"], "ro,norepair")):
            done = harness.run("bash", "-c", script, SOURCE / "tools/system/completion.bash",
                               harness.PIGGYFS, *words)
            self.assertEqual(done.stdout, want + "\n")


if __name__ == "__main__":
    harness.main()
