/* The root's version is the volume's format. */
#include "fs/members/format.h"

#include "fs/base/log.h"
#include "fs/format/frame.h"
#include "fs/members/private.h"

#include <errno.h>

unsigned members_format(const struct members *members)
{
    return members->root.format;
}

int members_need_format2(const struct members *members, const char *what)
{
    if (members_format(members) >= FORMAT_2)
        return 0;
    return log_fail(-EOPNOTSUPP,
                    "%s needs format 2, and %s has format 1: unmount it, and run piggyfs upgrade",
                    what, members->options.path);
}
