/* What fs/heal needs of the store beyond store.h. */
#ifndef FS_STORE_PARTS_H
#define FS_STORE_PARTS_H

#include "fs/base/map.h"
#include "fs/format/codes.h"
#include "fs/journal/journal.h"
#include "fs/members/table.h"
#include "fs/segment/segment.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/checkpoint.h"
#include "fs/store/rows.h"
#include "fs/store/save.h"
#include "fs/store/store.h"

/* They last as long as the store. */
struct store_parts {
    struct codes *codes;
    struct members *members;
    struct segment_io *segments;
    struct journal *journal;
    struct rows *rows;
    struct census *census;
    struct catalog *catalog;
    struct saver *saver;
    struct checkpointer *checkpointer;
};

struct store_parts store_parts(const struct store *store);

const struct store_options *store_options(const struct store *store);

/* What opening found and went past, for fsck. */
struct store_findings {
    bool crashed;       /* It had not been closed. */
    bool salvaged;      /* Going on gives up later records, or unsealed bytes. */
    bool file_is_ahead; /* The volume file holds changes that the nodes lack. */
    bool head_damaged;  /* Of an encrypted volume file. The next save mends it. */
    bool half_upgraded; /* The volume file, or a member's root, has an earlier format. */
};

struct store_findings store_findings(const struct store *store);

/* How many labels opening has written again. Only the first caller is told. */
unsigned store_take_labels_fixed(struct store *store);

/* A writer that finds no room calls this, with no lock held. It frees some and returns 1, or 0 if
 * there is none to free. It may be NULL, and is set while no writer runs. */
void store_set_reclaim(struct store *store, int (*reclaim)(void *arg), void *arg);

/* When a user last read or wrote, by clock_ms; 0 for never. */
uint64_t store_foreground_ms(const struct store *store);

/* When a user last wrote, in the same way. */
uint64_t store_last_write_ms(struct store *store);

/* Take the map of struct regions, which the caller clears. Returns the length of its regions. */
uint64_t store_take_written_regions(struct store *store, struct map *out);

/* The last record that is durable. */
uint64_t store_durable_seq(struct store *store);

/* The rest are called locked. */

/* Count one user of a snapshot more, or one less. Nobody deletes a snapshot that has any. */
void store_use_view(struct store *store, uint64_t view);
void store_leave_view(struct store *store, uint64_t view);
bool store_view_is_in_use(struct store *store, uint64_t view);

/* Whether the segment's bytes are in memory. */
bool store_holds_unsealed(struct store *store, uint64_t id);

/* False if no segment is open. */
bool store_open_segment(struct store *store, uint64_t *id, uint64_t *len);

/* Seal the segments in memory, the open one only if `open_too`. The lock is given up while they
 * are being written. */
int store_seal(struct store *store, bool open_too);

#endif
