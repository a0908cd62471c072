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

void member_mark_down(struct store *store, struct member_ref ref, const char *why);

/* Mark it down because `io` has failed, and remember whether its disk was silent or gave errors. */
void member_lose(struct store *store, struct member_ref ref, struct node_io *io);

/* It has failed a request, so its other shards may be bad too. With `state` held. */
void member_suspect_locked(struct store *store, unsigned id);

/* Forget its errors, as for a new disk. With `state` held. */
void member_forgive_locked(struct store *store, unsigned id);

/* Take in what a probe says that a write would meet. */
void member_note_write_err(struct store *store, struct member_ref ref, int write_err);

/* Copy the flags that last across mounts from the root, or to it. With `state` held. */
void members_load_flags_locked(struct store *store, uint64_t members);
void members_save_flags_locked(struct store *store);
bool members_flags_changed(struct store *store);

/* The members whose directory for that segment's shards cannot be listed. */
uint64_t members_unlistable(struct store *store, uint64_t segment);
bool member_is_unlistable_locked(const struct store *store, unsigned id, uint64_t segment);

/* Count what node_take_late_failure gave. With `admin` held. */
void member_note_late_failure(struct store *store, unsigned id, const char *name);

/* Take note of a missed deadline. Call it before member_mark_down. */
void member_note_hang(struct store *store, struct member_ref ref);

bool member_hung_lately_locked(const struct store *store, unsigned id); /* With `state` held. */

/* Whether a member that keeps hanging has to stay away a while longer. With `state` held. */
bool member_is_shunned_locked(const struct store *store, unsigned id);

void member_mark_up(struct store *store, unsigned id);

struct member_sets {
    uint64_t all, up, draining;
    uint64_t offline;    /* Down, and not looked at, on the owner's word. */
    uint64_t silent;     /* Down because they do not answer, so they may be back any moment. */
    uint64_t faulty;     /* They kept failing, and stay so until they are cleared. At most r. */
    uint64_t distrusted; /* The faulty ones, and those that would be if there could be more. */
    uint64_t unwritable; /* Their disk is read-only, or we may not write there. */
    uint64_t failing;    /* Faulty, or on a read-only disk: they are emptied onto the others. */
    uint64_t released;   /* Down because they were emptied for failing. */
    uint64_t unscanned;  /* Up, and not yet compared with the rows. */
    uint64_t unverified; /* They have failed since all of their shards were last read. */
    uint64_t working; /* Up, writable and not faulty; failing that, the least bad of the faulty. */
    uint64_t usable;  /* Working and not draining: they may be given new data. */
    uint64_t attaches;
};

struct member_sets members_sets(struct store *store);
struct member_sets members_sets_locked(const struct store *store); /* With `state` held. */

/* Whether a write could not have all its copies only because members are silent. It then waits for
 * them. With no more than r away it goes on, as it does without members that are gone. */
bool members_too_many_silent(struct store *store);

/* Whether the member has failed often enough to be faulty, even if r others already are. */
bool member_keeps_failing(const struct member *member);

/* The members that are up and have been so since store->attaches was `since`. With `state` held. */
uint64_t members_steady_locked(const struct store *store, uint64_t since);

#endif
