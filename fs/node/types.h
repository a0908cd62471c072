/* The types of node.h that the modules beneath it need too. Other folders include node.h. */
#ifndef FS_NODE_TYPES_H
#define FS_NODE_TYPES_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NODE_NAME_BYTES 96
#define NODE_LABEL "label"

struct node_options {
    unsigned deadline_ms; /* How long a request may make no progress; 0 for the default. */
    bool inline_io;       /* No threads: a request runs inside the call that makes it. */

    /* A disk that has had nothing but probes for asleep_after_ms may have spun down. The deadline
     * of the requests that wake it starts spin_up_ms later. */
    unsigned asleep_after_ms, spin_up_ms;

    /* Who gets the files that root makes on a node with no label yet. On any other node they go to
     * the owner of the label. */
    uint32_t owner_uid, owner_gid;
};

struct node_traits {
    bool appends;     /* node_append works. */
    bool remote;      /* Requests are slow and cost money. */
    unsigned poll_ms; /* How often an idle node is worth probing. */
};

/* What the location leads to now, whether or not the node is attached. */
struct node_probe {
    bool exists;    /* The directory is there, or the bucket answers. */
    bool labelled;  /* It holds NODE_LABEL. */
    bool attached;  /* It is the one that node_attach opened, and our hold on it still stands. */
    uint64_t disk;  /* Equal for nodes that share their free space. */
    uint64_t drive; /* Equal for nodes that one failing disk takes together; 0 for a bucket. */
    bool in_memory, in_piggyfs; /* The kind of filesystem that it is on. */
    bool rotating;              /* It is on a spinning disk. */
    unsigned missing_levels;    /* How many directories node_attach would have to make. */
    uint64_t free_bytes, total_bytes;
    bool limits_inodes;   /* Each object takes one of a fixed number of inodes... */
    uint64_t free_inodes; /* ...of which this many are left. */
    bool may_refuse;      /* It may be full although these figures show room, as under a quota. */
    char mount_point[PATH_MAX]; /* Of the location, or its nearest ancestor; "" for a bucket. */

    /* These are filled in only for a directory that is labelled. */
    int write_err;           /* What a write would meet: 0, -EROFS, or a denial. */
    uint8_t label_start[64]; /* Perhaps from the kernel's cache. */
    size_t label_start_len;
};

struct node_entry {
    char name[NODE_NAME_BYTES]; /* Cut short if longer: ours never are. */
    uint64_t bytes;
    int err; /* If not 0, this is one of our directories, "NAME/", and cannot be listed. */
};

#define NODE_SHARD_DIRECTORIES 256 /* "shards/00/" to "shards/ff/". */

enum node_contents {
    NODE_CONTENTS_NONE,     /* There is no such directory. */
    NODE_CONTENTS_KNOWN,    /* Only we have changed it since it was listed. */
    NODE_CONTENTS_UNKNOWN,  /* It has not been listed, or a change of ours has failed. */
    NODE_CONTENTS_TAMPERED, /* It was known, and somebody else has changed or deleted it. */
};

/* What the directories of shards hold, as far as that can be told without listing them. */
struct node_summary {
    enum node_contents contents[NODE_SHARD_DIRECTORIES];
    uint64_t digest[NODE_SHARD_DIRECTORIES]; /* Of those that are known: see digest.h. */
    uint64_t other_names;                    /* Beside them, in "shards/". */
};

struct node_counts {
    uint64_t requests, read_bytes, written_bytes;
    uint64_t refusals; /* Times that a write found no room, even if the ballast then made some. */
};

enum put_kind {
    PUT_REPLACING,    /* node_put. */
    PUT_NEW,          /* These two are for node_put_new. */
    PUT_NEW_UNSYNCED, /* node_sync has to follow. */
};

enum node_hold {
    NODE_HOLD_NONE,      /* Only to look; nothing is written. */
    NODE_HOLD_SHARED,    /* Keeps writers out where that can be done without writing. */
    NODE_HOLD_EXCLUSIVE, /* To write. */
};

#endif
