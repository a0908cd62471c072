/* A code and its shape on the command line. */
#ifndef TOOLS_SHAPE_H
#define TOOLS_SHAPE_H

#include "fs/store/store.h"

/* Put NAME[:ALPHA], which may be NULL, into `shape`. Returns CLI_RUN or an exit code. */
int shape_take_code(const char *command, const char *text, struct store_shape *shape);

/* Say so if the code survives fewer losses than it has parity shards. */
void shape_warn_if_weak(const struct store_shape *shape, unsigned tolerance);

#endif
