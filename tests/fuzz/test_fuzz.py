"""Run every fuzz target from its seeds, all at once: a fixed number of inputs each, or for
PIGGYFS_FUZZ_SECONDS. A timed run keeps its corpus, for the next one to go on from."""

import os
import re
import shutil
import subprocess
import sys
import time

import harness

HOME = harness.BUILD / "tests" / "fuzz"
PROGRAM = HOME / "fuzz"
SECONDS = os.environ.get("PIGGYFS_FUZZ_SECONDS")
RUNS = {"changeset": 500, "image": 500, "journal": 2000}  # Each of these costs far more.


def start(corpus):
    limit = f"-max_total_time={SECONDS}" if SECONDS else f"-runs={RUNS.get(corpus.name, 10000)}"
    with open(f"{corpus}.log", "wb") as log:
        return subprocess.Popen(
            [PROGRAM, corpus, limit, f"-seed={0 if SECONDS else 1}", "-timeout=120",
             "-print_final_stats=1", f"-artifact_prefix={corpus}-"],
            stdout=log, stderr=log, env={**os.environ, "PIGGYFS_FUZZ_TARGET": corpus.name})


def report(corpus, code, seconds):
    log = corpus.with_suffix(".log").read_text(errors="replace")
    runs = re.search(r"number_of_executed_units: (\d+)", log)
    if code or not runs:
        print(f"{log[-6000:]}\nTo replay it: PIGGYFS_FUZZ_TARGET={corpus.name} {PROGRAM} FILE")
        print(f"[  FAILED  ] fuzz.{corpus.name}", flush=True)
        return False
    print(f"[       OK ] fuzz.{corpus.name} ({runs[1]} inputs in {seconds:.0f} s)", flush=True)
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
    began, passed = time.monotonic(), []
    running = {corpus: start(corpus) for corpus in sorted(corpora)}
    while running:
        time.sleep(0.1)
        for corpus in [corpus for corpus, child in running.items() if child.poll() is not None]:
            passed.append(report(corpus, running.pop(corpus).returncode, time.monotonic() - began))
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
