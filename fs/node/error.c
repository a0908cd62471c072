/* Sorts errors by their cause, so that a sound disk is not blamed for the trouble of its host. */
#include "fs/node/error.h"

#include <errno.h>

bool node_error_is_shortage(int err)
{
    return err == -EMFILE || err == -ENFILE || err == -ENOMEM || err == -ENOBUFS;
}

bool node_error_is_denial(int err)
{
    return err == -EACCES;
}

bool error_is_from_disk(int err)
{
    switch (-err) {
    case 0:
    case ENOENT:
    case ENOTDIR:
    case ELOOP:
    case ENOSPC:
    case EDQUOT:
    case EROFS:
    case EBUSY:
    case ETIMEDOUT:
    case ECANCELED:
        return false;
    default:
        return !node_error_is_shortage(err) && !node_error_is_denial(err);
    }
}
