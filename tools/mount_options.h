/* What follows -o. */
#ifndef TOOLS_MOUNT_OPTIONS_H
#define TOOLS_MOUNT_OPTIONS_H

#include "fs/daemon/daemon.h"

/* Read `list`, which may be NULL and is cut up, into a zeroed `out`. The later of two options wins.
 * A comma in a value stands in double quotes or after a backslash. `sloppy` skips unknown options.
 * Returns CLI_RUN or an exit code; call mount_options_free either way. */
int mount_options_parse(char *list, bool sloppy, struct daemon_options *out);
void mount_options_free(struct daemon_options *options);

#endif
