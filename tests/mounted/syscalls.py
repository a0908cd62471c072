"""The Linux calls that Python lacks, and acting as another user."""

import contextlib
import ctypes
import os
import struct

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2 | 1, 16
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"

_AT_FDCWD = -100
_HANDLE_BYTES = 128
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(old, new, flags):
    _checked(_libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def fallocate(fd, mode, offset, length):
    _checked(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def handle_of(path):
    """The file handle that an NFS server would give out."""
    handle = ctypes.create_string_buffer(struct.pack("I", _HANDLE_BYTES), 8 + _HANDLE_BYTES)
    mount_id = ctypes.c_int()
    _checked(_libc.name_to_handle_at(_AT_FDCWD, os.fsencode(path), handle,
                                     ctypes.byref(mount_id), 0))
    return handle.raw


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def open_handle(mount, handle):
    with opened(mount, os.O_RDONLY) as mount_fd:
        return _checked(_libc.open_by_handle_at(mount_fd, handle, os.O_RDONLY))


def acl(mode, users):
    """The ACL of a mode, with {uid: permissions} added. The group's bits are also its mask."""
    nobody, group = 0xFFFFFFFF, mode >> 3 & 7
    entries = [(1, mode >> 6 & 7, nobody), *((2, users[uid], uid) for uid in sorted(users)),
               (4, group, nobody), *([(16, group, nobody)] if users else []),
               (32, mode & 7, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


@contextlib.contextmanager
def as_user(uid):
    """For root: act for a while as this user, in the group of the same number."""
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
