"""Run every fuzz target from its seeds: a fixed number of inputs each, or for
PIGGYFS_FUZZ_SECONDS. No more run at once than there are cores, so that the seconds are a core's.
A timed run keeps its corpus, for the next one to go on from."""

import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import harness

HOME = harness.BUILD / "tests" / "fuzz"
PROGRAM = HOME / "fuzz"
SECONDS = os.environ.get("PIGGYFS_FUZZ_SECONDS")
RUNS = {"changeset": 500, "image": 500, "journal": 2000}  # Each of these costs far more.


def fuzz(corpus):
    limit = f"-max_total_time={SECONDS}" if SECONDS else f"-runs={RUNS.get(corpus.name, 10000)}"
    began, path = time.monotonic(), corpus.with_suffix(".log")
    with open(path, "wb") as out:
        child = subprocess.Popen(
            [PROGRAM, corpus, limit, f"-seed={0 if SECONDS else 1}", "-timeout=120",
             "-print_final_stats=1", f"-artifact_prefix={corpus}-"],
            stdout=out, stderr=out, env={**os.environ, "PIGGYFS_FUZZ_TARGET": corpus.name})
    _, child.returncode, usage = os.wait4(child.pid, 0)
    log = path.read_text(errors="replace")
    runs = re.search(r"number_of_executed_units: (\d+)", log)
    if child.returncode or not runs:
        print(f"{log[-6000:]}\nTo replay it: PIGGYFS_FUZZ_TARGET={corpus.name} {PROGRAM} FILE\n"
              f"[  FAILED  ] fuzz.{corpus.name}", flush=True)
        return False
    print(f"[       OK ] fuzz.{corpus.name} ({runs[1]} inputs in {time.monotonic() - began:.0f} s, "
          f"{usage.ru_utime + usage.ru_stime:.0f} s of them on a core)", flush=True)
    return True


def main():
    if not PROGRAM.exists():
        print("needs clang and libFuzzer: install clang and libclang-rt-dev, and configure again")
        return 77
    top = HOME / ("corpus" if SECONDS else "short")
    if not SECONDS:
        shutil.rmtree(top, ignore_errors=True)
    top.mkdir(exist_ok=True)
    harness.run(PROGRAM, env={**os.environ, "PIGGYFS_FUZZ_SEEDS": str(top)})
    corpora = [top / name for name in sys.argv[1:]] or filter(os.path.isdir, top.iterdir())
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        passed = list(pool.map(fuzz, sorted(corpora)))
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
