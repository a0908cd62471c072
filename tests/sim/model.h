/* The tree as it should be, and every state that it has had since the last acknowledged one. */
#ifndef TESTS_SIM_MODEL_H
#define TESTS_SIM_MODEL_H

#include "fs/files/files.h"
#include "tests/sim/sim.h"

#define MODEL_PLACES 15 /* The paths at which there can be a file. */

/* Make one random change, of up to about `scale` bytes, in both the volume and the model. One that
 * fails must have changed nothing; its error is returned. */
int model_change(struct files *files, size_t scale);
/* This needs format 2, and commits. */
int model_take_or_delete_snapshot(struct store *store, struct files *files);
/* Go on from the tree of some snapshot, and give its name; or do nothing, and give NULL. */
const char *model_expect_restore(struct files *files);
bool model_pick_two_snapshots(struct files *files, const char **older, const char **newer);
/* Delete that snapshot, and go on as if it had been received again. */
int model_delete_and_expect_receive(struct store *store, struct files *files, const char *name);
/* One write, if there is a file in that place. */
int model_write(struct files *files, unsigned place, size_t offset, size_t len);
/* Read part of a random file and compare it. After an error, `path` is the file's. */
int model_read(struct files *files, char path[16]);
/* The same for all of the file at one place, if there is one. */
int model_read_whole(struct files *files, unsigned place, char path[16]);
/* The present state is durable. */
void model_acknowledge(void);
/* Read the whole tree with its snapshots, which must be in the present state or, with `reopened`,
 * in any from the acknowledged one on. With `adopt` the model goes on from that state. Returns a
 * read's error. */
int model_verify(struct files *files, bool reopened, bool adopt);

#endif
