"""What the S3 tests share: one Ceph for the whole run, and for each case a bucket and a proxy."""

from __future__ import annotations

import atexit
import functools
import os
import shutil
import unittest

import ceph
import proxy


@functools.cache
def cluster() -> ceph.Cluster:
    """Started on first use."""
    if not all(shutil.which(tool) for tool in ceph.TOOLS):
        raise unittest.SkipTest("needs Ceph: install ceph-mon, ceph-osd and radosgw")
    ceph.isolate()
    started = ceph.Cluster().__enter__()
    atexit.register(started.__exit__)
    return started


def connect(case: unittest.TestCase) -> tuple[ceph.Bucket, proxy.Proxy]:
    """Point the environment at a new proxy in front of the cluster."""
    bucket, wire = cluster().bucket(), proxy.Proxy(cluster().port)
    case.addCleanup(wire.server_close)
    os.environ.update(cluster().environment(), AWS_ENDPOINT_URL=wire.url)
    return bucket, wire
