"""Every S3 test in one process, so that Ceph starts once."""

import harness


def load_tests(loader, _tests, _pattern):
    return loader.loadTestsFromNames(["test_backend", "test_limits", "test_ranges", "test_volume"])


if __name__ == "__main__":
    harness.main()
