"""The schedule in a real mount. tests/unit/schedule_test.c has its arithmetic."""

import calendar
import os
import time

import faults
import harness
import snapshots
from snapshots import frozen, names

NEVER = "100000w"  # Its first period lasts until the year 3886.


class Schedule(snapshots.Case):
    def test_a_period_gets_one_snapshot_at_the_first_chance(self):
        volume = self.volume(3)
        volume.run("set", f"snapshots={NEVER}:1")
        volume.mount("ro")
        self.assertEqual(names(volume), [])
        volume.unmount()

        began = int(time.time())
        volume.mount(env={"TZ": "EAST-9"})
        (name,) = names(volume)
        named = calendar.timegm(time.strptime(name, "auto-%Y.%m.%d-%H.%M.%S"))
        self.assertTrue(began - 1 <= named <= time.time(), name)
        (volume.dir / "file").touch()
        volume.run("set", f"snapshots={NEVER}:2")
        volume.remount()
        self.assertEqual(names(volume), [name])

        volume.run("snapshot delete", name)
        volume.run("set", f"snapshots={NEVER}:1")
        (name,) = names(volume)
        self.assertEqual(os.listdir(frozen(volume, name)), ["file"])

    def change_and_wait(self, volume, name):
        """Returns the snapshot that shows the change, which is one step."""
        (volume.dir / name).mkdir()
        return harness.wait_until(
            lambda: [one for one in names(volume) if (frozen(volume, one) / name).exists()],
            f"a snapshot of {name}")[0]

    def test_changes_are_taken_and_expire_and_an_idle_volume_is_left_alone(self):
        volume = self.volume(3)
        volume.mount()
        volume.run("snapshot create", "mine")
        volume.run("set", f"snapshots=1s:2,{NEVER}:1")
        _, first = names(volume)
        taken = [self.change_and_wait(volume, f"step{i}") for i in range(3)]
        kept = ["mine", first, *taken[1:]]
        harness.wait_until(lambda: names(volume) == kept, lambda: f"{names(volume)} to expire")

        # A fresh mount has no background work, and a round of the schedule each second.
        snapshots.settled_space(volume)
        volume.remount()
        volume.wait_for("healthy")

        def left_alone():
            before = faults.snapshot(volume)
            time.sleep(2.1)
            return faults.snapshot(volume) == before

        harness.wait_until(left_alone, "two periods without a write")
        self.assertEqual(names(volume), kept)

        volume.run("set", "snapshots=off")
        (volume.dir / "unseen").mkdir()
        time.sleep(1.1)
        self.assertEqual(names(volume), kept)
        volume.run("set", f"snapshots={NEVER}:1")
        self.assertEqual(names(volume), ["mine", first, taken[-1]])
        volume.unmount()


if __name__ == "__main__":
    harness.main()
