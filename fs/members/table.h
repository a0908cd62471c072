/* The volume's members, and what is known of each without asking it.
 *
 * A member is an identity, which a label names. It has a slot, its index in the root, and a node,
 * which is the place where it is looked for. It starts DOWN, when the volume is opened or the
 * member is added or moved. The four states in the middle are special ways of being down.
 *
 *   +------+                                                               +----+
 *   |      |------------------- its label is found ----------------------->|    |
 *   |      |<------ its directory, its disk or its label is gone ----------|    |
 *   |      |                                                               |    |
 *   |      |--- misses a deadline --->+----------+                         |    |
 *   |      |                          |  SILENT  |<-- misses a deadline ---|    |
 *   |      |<--- answers promptly ----+----------+                         |    |
 *   |      |                                                               |    |
 *   |      |--- is found empty (a) -->+----------+                         |    |
 *   | DOWN |                          |  BLANK   |--- is labelled again -->| UP |
 *   |      |<--- is so no longer -----+----------+                         |    |
 *   |      |                                                               |    |
 *   |      |------ node offline ----->+----------+                         |    |
 *   |      |                          | OFFLINE  |<----- node offline -----|    |
 *   |      |<---- node online (b) ----+----------+                         |    |
 *   |      |                                                               |    |
 *   |      |                          +----------+                         |    |
 *   |      |<-- node clear or online -| RELEASED |<- fails and is emptied -|    |
 *   |      |          (c)             +----------+                         |    |
 *   +------+                                                               +----+
 *
 * (a) Or with this volume's files and no label, and in either case on the right disk: see search.c.
 * (b) An opening that lacks more than r members also looks for those that are offline.
 * (c) It is also looked for once it no longer fails, or the others are too few for every write.
 *
 * Those four are marks, so a member can have two, and `node offline` works in any state. Whichever
 * it has, it comes up if it is looked for and its label is found.
 *
 * Only an UP member is asked for shards or given any. Its shards count towards the tolerance once
 * it has had an inventory since it came up, and has been verified since it last failed, unless it
 * is distrusted. Joining and draining are flags in the root, and go with any state. A draining
 * member that holds nothing leaves its slot.
 *
 * A member is a data member or a journal member for all its life. Both have a label and the root,
 * and both may hold records. Only data members hold shards, and only their room is the volume's.
 *
 * Sets of members are uint64_t, with a bit for each slot. Functions take the locks that they need,
 * except those whose names end in _locked, which are for this folder and need `state`. */
#ifndef FS_MEMBERS_TABLE_H
#define FS_MEMBERS_TABLE_H

#include "fs/base/buf.h"
#include "fs/base/lock.h"
#include "fs/base/map.h"
#include "fs/base/util.h"
#include "fs/format/codes.h"
#include "fs/format/layout.h"
#include "fs/format/root.h"
#include "fs/format/shape.h"
#include "fs/node/node.h"

#define MEMBER_WHY_BYTES 256
#define TIGHT_BYTES (4096 * MIB) /* Another program could fill this much of a disk unnoticed. */

/* What may wait in memory to be written, beside the open segment, unless segments are longer. */
#define SEALING_BYTES_MAX (48 * MIB)
#define SEALING_SEGMENTS_MAX 32

struct members;
struct member;

struct members_options {
    const char *path; /* Of the volume file, for messages. It outlives the members. */
    struct node_options node;
    unsigned wait_ms; /* For another user of the nodes to let go of them. */
    struct codes *codes;

    /* What the members need of the layers above. */
    void *arg;

    /* A root has been written to them. Called with `admin` held. */
    void (*on_publish)(void *arg, const struct root *root);

    /* A member is full, and a checkpoint would free its journal files. It must take no lock. */
    void (*on_long_journal)(void *arg);

    /* How many bytes of shards the rows put on a member. Called with no lock of ours held. */
    int (*get_used_bytes)(void *arg, unsigned slot, uint64_t *bytes);
};

/* There are none until history_adopt. Nodes are attached with `hold`. */
struct members *members_new(const struct members_options *options, enum node_hold hold);
void members_free(struct members *members);

/* These are for opening the volume, before any other thread can use it. */
const struct root *members_root(const struct members *members);
void members_set_hold(struct members *members, enum node_hold hold);
void members_set_out_of_reach(struct members *members, uint64_t slots); /* Never looked for. */
uint64_t members_out_of_reach(const struct members *members);
void members_end_opening(struct members *members);

/* These take no lock. */
uint64_t members_volume(const struct members *members); /* The id that labels and shards carry. */
struct epoch members_epoch(const struct members *members);
bool members_writable(const struct members *members); /* This opening has started an epoch. */

/* Counts since opening. They only rise, so a caller can compare them to learn of news. */
struct member_counts {
    uint64_t changes; /* Of the members' states, or of what is known of damage. */
    uint64_t damage_finds, deleted_shards;
};

struct member_counts members_counts(const struct members *members);
void members_note_change(struct members *members); /* Repair should look at everything again. */

void members_set_watched(struct members *members, bool watched);   /* By a thread that probes. */
void members_set_stopping(struct members *members, bool stopping); /* Long listings end early. */
void members_begin_closing(struct members *members); /* Waits for silent members get a bound. */

struct store_shape members_shape(struct members *members);
uint64_t members_shard_bytes(struct members *members); /* As it was asked for: see space.h. */

/* How many members hold each journal record, when that many are up. */
unsigned members_journal_copies(struct members *members);

/* The root as it is now, in the form that is stored. The caller unrefs it. */
struct slice members_encode_root(struct members *members);

/* Whether a journal record is part of the chosen history, and not older than the checkpoint. */
bool members_need_record(struct members *members, uint64_t epoch_id, uint64_t seq);

uint64_t members_checkpoint_seq(struct members *members); /* The checkpoint's last record. */

/* Add the ids of the checkpoint's segments to `ids`, and give its last record. Returns whether the
 * root that says so is confirmed. */
bool members_get_checkpoint(struct members *members, struct map *ids, uint64_t *seq);

/* These two give a slot, or -1. The location is canonical. */
int members_find_location(struct members *members, const char *location);
int members_find_uuid(struct members *members, uint64_t uuid);
uint64_t members_uuid(struct members *members, unsigned slot); /* 0 if the slot is unused. */

/* A member as it was when a request was made. It may go down and come up again, even on another
 * disk, before the request ends. `attached` then differs, and the result is not held against it. */
struct member_ref {
    unsigned slot;
    uint64_t attached;
    struct node *node; /* NULL if it is not up. */
};

struct member_ref member_get(struct members *members, unsigned slot);

struct member_sets {
    uint64_t all, up, draining;
    uint64_t data, journal_only; /* Each member is in one of these. */
    uint64_t away;       /* Down, and not bypassed: a crashed volume opens without r of these. */
    uint64_t bypassed;   /* Journal members on which no record depends. See bypass.h. */
    uint64_t joining;    /* They have not had their share of the data yet. */
    uint64_t blank;      /* Down, with a location where they may be made again. */
    uint64_t offline;    /* Down, and not looked at, on the owner's word. */
    uint64_t silent;     /* Down because they do not answer, so they may be back any moment. */
    uint64_t faulty;     /* They kept failing, and stay so until they are cleared. At most r. */
    uint64_t distrusted; /* The faulty ones, and those that would be if there could be more. */
    uint64_t unwritable; /* Their disk is read-only, or we may not write there. */
    uint64_t failing;    /* Faulty, or on a read-only disk: they are emptied onto the others. */
    uint64_t released;   /* Down because they were emptied for failing. */
    uint64_t rotating;   /* Up, and on a spinning disk. */
    uint64_t needs_inventory; /* Up, and not yet compared with the rows. */
    uint64_t unverified;      /* They have failed since all of their shards were last read. */
    uint64_t suspect;         /* Unverified, or with damage that is not mended yet. */
    uint64_t working; /* Up, writable and not faulty; failing that, the least bad of the faulty. */
    uint64_t usable;  /* Working data members that are not draining: they may be given shards. */
    uint64_t takes_records; /* Working members of either kind, once no root bypasses them. */
    uint64_t attaches;      /* Not a set: how often any member has come up. See members_steady. */
};

struct member_sets members_sets(struct members *members);

/* Whether a write could not have all its copies only because members are silent. It then waits for
 * them. With no more than r away it goes on, as it does without members that are gone. */
bool members_too_many_silent(struct members *members);

/* The members that are up, and have been so since `attaches` was `since`. */
uint64_t members_steady(struct members *members, uint64_t since);

/* Those that have been down for `ms` or longer. */
uint64_t members_down_for(struct members *members, uint64_t ms);

/* A member's directories of shards that cannot be listed. */
struct unlistable {
    uint64_t directories[SHARD_DIRECTORIES / 64]; /* A bit for each. */
    char why[MEMBER_WHY_BYTES];                   /* Of the first; "" if there is none. */
};

/* Whether the segment's shards belong in one of them. */
bool unlistable_covers(const struct unlistable *unlistable, uint64_t segment);

/* The members that are up, and whose directory for that segment's shards cannot be listed. */
uint64_t members_unlistable(struct members *members, uint64_t segment);

/* The same questions, for callers that hold `state`. */
struct member_sets members_sets_locked(const struct members *members);
uint64_t members_working_locked(const struct members *members);
uint64_t members_steady_locked(const struct members *members, uint64_t since);
bool member_is_unlistable_locked(const struct members *members, unsigned slot, uint64_t segment);

/* Whether the member has failed often enough to be faulty, even if r others already are. */
bool member_keeps_failing_locked(const struct members *members, unsigned slot);

#endif
