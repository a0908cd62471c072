/* What a kind of node must provide: one blocking function for each request of node.h. */
#ifndef FS_NODE_BACKEND_H
#define FS_NODE_BACKEND_H

#include "fs/base/buf.h"
#include "fs/node/error.h"
#include "fs/node/types.h"

#include <stdatomic.h>

/* Names at the top of a node that start like this are the back end's own, and are never listed. */
#define HOUSEKEEPING ".piggyfs-"

enum op {
    OP_PROBE,
    OP_ATTACH,
    OP_DETACH,
    OP_PUT,
    OP_SYNC,
    OP_APPEND,
    OP_READ,
    OP_REMOVE,
    OP_LIST,
    OP_SUMMARIZE,
    OP_SAVE_SUMMARY,
    OP_BALLAST,
    OP_COUNT,
};

#define QUICK_BYTES (128 * KIB) /* A read or put of up to this size takes LANE_QUICK. */

/* Each lane has threads of its own, so that what is small never waits for what is large. */
enum lane {
    LANE_QUICK,  /* Probes, appends, and small reads and puts. */
    LANE_READS,  /* Large reads, and listings. */
    LANE_WRITES, /* Large puts, removals, and making the ballast. */

    /* See node_set_thread_share. Each has as many threads as its counterpart above. */
    LANE_BACKGROUND_READS,
    LANE_BACKGROUND_WRITES,

    LANE_ALONE, /* Runs after all earlier requests and before all later ones. */
    LANE_COUNT,
};

/* One call of node.h. node.c fills in the first group of fields, and the back end the second.
 * The third is shared with the queue while the request runs. */
struct request {
    enum op op;
    char name[NODE_NAME_BYTES]; /* Or the prefix to list. */
    uint64_t offset;            /* Of a read or an append. */
    uint64_t bytes;             /* Of all parts, or of ballast. */
    struct slice *parts;        /* What to write, or the one buffer to read into. */
    unsigned part_count;
    enum node_hold hold; /* This and `make` are those of node_attach. */
    bool make;
    bool room_only;         /* See node_probe_room. */
    bool sample;            /* See node_list_sample. */
    unsigned share_percent; /* 0 unless it is background work: see node_set_thread_share. */
    enum put_kind put_kind;

    size_t len;                   /* See node_io_len. */
    struct node_probe *probe;     /* Starts zeroed. */
    struct node_summary *summary; /* The same. */
    struct node_entry *entries;
    size_t entry_count;
    char *why;              /* Set by request_fail. */
    bool disk_failed;       /* The cause of its -ENODEV is an error from the disk. */
    unsigned ballast_tries; /* struct dir's, when this write was last refused. */

    atomic_uint_fast64_t progress_ms; /* By clock_running_ms. The deadline counts from here. */
    atomic_bool abandoned;            /* It has timed out: the sooner it returns, the better. */
    atomic_bool unwanted;             /* A listing should end, with -ECANCELED. */

    /* For turns.c alone. */
    struct turns *turns; /* NULL unless it has entered. */
    uint64_t turn_bytes; /* Those that it has not been let move yet. */
};

/* Record why the request failed, in place of any earlier cause, and return `err`. request_errno
 * adds what `err` means. */
int request_fail(struct request *request, int err, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
int request_errno(struct request *request, int err, const char *step);

/* Start the deadline afresh. A request of many steps calls this between them, so that only one
 * step that takes too long makes the node hung. */
void request_progress(struct request *request);

/* Entries may come in any order. The result is valid until the next one is added. */
struct node_entry *request_add_entry(struct request *request, const char *name, uint64_t bytes);

/* Whether a sample has entries enough, so that this name has been counted in place of one. */
bool request_only_counts(struct request *request, const char *name);

/* The number of the directory of shards that is `path`, or that `path` lies in; or -1. */
int shard_directory_of_path(const char *path);

/* What a back end has done since the node was opened. node_counts reads it. */
struct meter {
    atomic_uint_fast64_t requests, read_bytes, written_bytes;
    atomic_uint_fast64_t refusals; /* Of a put or append, for room. Each gives up the ballast. */
};

/* Attach, detach and a ballast of 0 run alone. Anything else may run on many threads at once.
 * Names and alignment have been checked. */
struct backend {
    struct node_traits traits;
    unsigned threads[LANE_COUNT]; /* How many requests may run at once in each lane. */

    /* Does no I/O. The arguments outlive the state that it returns. */
    void *(*open)(const char *location, const struct node_options *options, struct meter *meter);
    void (*close)(void *state);
    void (*close_idle_files)(void *state); /* When descriptors are short. May be NULL. */
    int (*run[OP_COUNT])(void *state, struct request *request); /* NULL where not supported. */
    bool (*known_free)(void *state, uint64_t *bytes); /* See node_known_free. May be NULL. */
};

#endif
