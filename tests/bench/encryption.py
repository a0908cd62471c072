"""The rows of `make bench` for encryption: the same work on a volume with it and on one without.
Shards are read with direct I/O, so mounting again leaves no file's bytes cached."""

from pathlib import Path

from compression import Figures, read, remount, report_ratios, sample, timed, write
from subjects import Piggyfs
from workloads import Size, Workloads

KINDS = ("plain", "encrypted")


def subject(home: Path, kind: str) -> Piggyfs:
    if kind == "plain":
        return Piggyfs(home / kind)
    key = home / "key"
    key.write_text("a passphrase\n")
    return Piggyfs(home / kind, create=["--encrypt", "--key-file", str(key)],
                   options=f"norepair,keyfile={key}")


def measure_one(volume: Piggyfs, size: Size) -> Figures:
    data, length = sample("random"), size.file_bytes
    with volume.entered():
        loads = Workloads(volume.dir, size, lambda: remount(volume))
        figures = timed(volume, "seq_write", length, lambda: write(loads.big, data, length))
        remount(volume)
        figures |= timed(volume, "seq_read", length, lambda: read(loads.big))
        for row in "rand_read_4k", "fsync_4k", "small_create":
            figures[f"{row}, /s"] = loads.run(row)
    return figures


def measure(home: Path, size: Size, turn: int) -> dict[str, Figures]:
    """One round, by kind."""
    return {kind: measure_one(subject(home, kind), size) for kind in KINDS[::-1 if turn % 2 else 1]}


def report(rounds: list[dict[str, Figures]]) -> None:
    report_ratios("encryption", KINDS, rounds)
