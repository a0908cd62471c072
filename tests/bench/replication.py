"""The rows of `make bench` for send and receive, beside reading and writing the same file."""

import os
import re
import statistics
import subprocess
import time
from pathlib import Path

from subjects import Piggyfs, run
from workloads import MIB, Size, Workloads, drop_caches


def peak_mib(pid: int) -> float:
    """0 once it has ended. The kernel's rusage would count the memory of this program too."""
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def timed(command: list[object], source: Path, target: Path) -> tuple[float, float]:
    """Its seconds, and the most MiB that it held."""
    with open(source, "rb") as stdin, open(target, "wb") as stdout:
        began, peak = time.monotonic(), 0.0
        child = subprocess.Popen([str(word) for word in command], stdin=stdin, stdout=stdout,
                                 stderr=subprocess.DEVNULL)
        while child.poll() is None:
            peak = max(peak, peak_mib(child.pid))
            time.sleep(0.005)
    if child.returncode:
        raise RuntimeError(f"{command} exited {child.returncode}")
    return time.monotonic() - began, peak


def measure(home: Path, size: Size, turn: int) -> dict[str, float]:
    """One round. The stream goes to /dev/null, and comes from a file in the kernel's cache."""
    source, target = Piggyfs(home / f"source{turn}"), Piggyfs(home / f"target{turn}")
    nothing, stream = Path(os.devnull), source.home / "stream"
    send: list[object] = [source.program, "send", source.volume]
    with source.entered(), target.entered():
        loads = Workloads(source.dir, size, source.chill)
        write_rate, read_rate = loads.run("seq_write"), loads.run("seq_read")
        megabytes = loads.big.stat().st_size / 1e6
        run(source.program, "snapshot", "create", source.volume, "old")
        source.chill()
        mounted_s, _ = timed([*send, "old"], nothing, nothing)

        changed = range(0, min(loads.big.stat().st_size, 256 * MIB), 64 << 10)
        with open(loads.big, "r+b", buffering=0) as file:
            for offset in changed:
                os.pwrite(file.fileno(), os.urandom(4096), offset)
        run(source.program, "snapshot", "create", source.volume, "new")
        timed([*send, "new", "--from", "old"], nothing, stream)
        overhead = stream.stat().st_size / (4096 * len(changed))

        for volume in source, target:
            run(volume.program, "unmount", volume.dir)
        try:
            drop_caches()
            unmounted_s, send_mib = timed([*send, "old"], nothing, nothing)
            timed([*send, "old"], nothing, stream)
            os.sync()
            receive_s, receive_mib = timed([target.program, "receive", target.volume], stream,
                                           nothing)
        finally:
            source.mount()
            target.mount()
    return {"send from a mount, × seq_read": megabytes / mounted_s / read_rate,
            "send without one, × seq_read": megabytes / unmounted_s / read_rate,
            "receive, × seq_write": megabytes / receive_s / write_rate,
            "a stream of 4 KiB overwrites, × their bytes": overhead,
            "memory of send, MiB": send_mib, "memory of receive, MiB": receive_mib}


def report(rounds: list[dict[str, float]]) -> None:
    print("\n| replication | |\n|---|--:|")
    for row in rounds[0]:
        print(f"| {row} | {statistics.median(figures[row] for figures in rounds):.4g} |")
