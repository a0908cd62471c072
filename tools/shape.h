/* A code and its shape on the command line. */
#ifndef TOOLS_SHAPE_H
#define TOOLS_SHAPE_H

#include "fs/store/store.h"

/* Put NAME[:ALPHA], which may be NULL, into `shape`. Returns CLI_RUN or an exit code. */
int shape_take_code(const char *command, const char *text, struct store_shape *shape);

enum shape_change {
    SHAPE_SAME_CODE,
    SHAPE_NEW_CODE,
};

/* End a command that made or changed a volume: name the shape that its segments really have and its
 * room, and say if a recode would gain. With SHAPE_NEW_CODE, also warn if the code survives fewer
 * losses than it has parity shards. The command has succeeded, so a failure to ask is only logged.
 */
void shape_report(const char *name, enum shape_change change);

#endif
