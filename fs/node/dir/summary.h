/* A directory node's requests for its summary: see node_summarize and node_save_summary. */
#ifndef FS_NODE_DIR_SUMMARY_H
#define FS_NODE_DIR_SUMMARY_H

#include "fs/node/dir/private.h"

int dir_summarize(void *state, struct request *request);
int dir_save_summary(void *state, struct request *request);

#endif
