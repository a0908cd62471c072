/* Which members are up, and what each request to one teaches us about it. All take `state`. */
#ifndef FS_STORE_MEMBERS_H
#define FS_STORE_MEMBERS_H

#include "fs/store/volume.h"

/* A member as it was when a request was made. */
struct member_ref {
    unsigned id;
    uint64_t attached;
    struct node *node; /* NULL if it is not up. */
};

struct member_ref member_get(struct store *store, unsigned id);

enum member_op {
    MEMBER_READ,
    MEMBER_WRITE,
};

/* Wait for a request, without freeing it; NULL stands for one to a member that was not up. A member
 * that has gone or hangs is marked down, and then the result is -ENODEV. */
int member_wait(struct store *store, struct member_ref ref, struct node_io *io, enum member_op op);

/* The same, and free it. */
int member_finish(struct store *store, struct member_ref ref, struct node_io *io,
                  enum member_op op);

/* Remove what a failed write may have left, under a name that is never used again. A remote node is
 * not waited for, since whatever held up the write would hold this up as long. */
void member_discard(struct store *store, struct member_ref ref, const char *name);

/* Put one object on each of `targets` at once. Returns those that have it, and sets *err if any
 * has not. */
uint64_t members_put(struct store *store, uint64_t targets, const char *name, struct slice data,
                     int *err);

/* Read a whole object of at most `limit` bytes. The caller unrefs out->buf. */
int object_load(struct node *node, const char *name, size_t limit, struct slice *out);

void member_mark_down(struct store *store, struct member_ref ref, const char *why);
/* Take note of a missed deadline. Call it before member_mark_down. */
void member_note_hang(struct store *store, struct member_ref ref);

bool member_hung_lately_locked(const struct store *store, unsigned id); /* With `state` held. */

/* Whether a member that keeps hanging has to stay away a while longer. With `state` held. */
bool member_is_shunned_locked(const struct store *store, unsigned id);

void member_mark_up(struct store *store, unsigned id);

struct member_sets {
    uint64_t all, up, faulty, draining, unscanned;
    uint64_t working; /* Up and not faulty; failing that, up and taking writes; or just up. */
    uint64_t usable;  /* Working and not draining: they may be given new data. */
    uint64_t attaches;
};

struct member_sets members_sets(struct store *store);
struct member_sets members_sets_locked(const struct store *store); /* With `state` held. */

/* The members that are up and have been so since store->attaches was `since`. With `state` held. */
uint64_t members_steady_locked(const struct store *store, uint64_t since);

#endif
