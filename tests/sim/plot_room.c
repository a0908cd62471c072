#include "tests/sim/plot_room.h"

#include "fs/members/table.h"
#include "tests/sim/claims.h"
#include "tests/sim/life.h"
#include "tests/sim/peek.h"
#include "tests/sim/work.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The model passes over names that start with a dot. */
#define FILLER_NAME ".filler"
/* Deleting the filler frees about this many shards on each disk, which is more than the journal, a
 * checkpoint and the reserves can need. */
#define FILLER_SHARDS 32
#define WRITES_MAX 2000
#define RECOVERY_MS 60000

struct filler {
    uint64_t ino, bytes;
};

static int make_filler(struct filler *filler)
{
    struct files_entry entry;
    int err = files_make(life.files, META_ROOT_INO, FILLER_NAME,
                         &(struct files_new){.mode = S_IFREG | 0600}, &entry);

    if (err)
        return err;
    *filler = (struct filler){.ino = entry.st.st_ino};
    files_forget(life.files, filler->ino, 1);
    return 0;
}

static int grow_filler(struct filler *filler, size_t len)
{
    uint8_t *data = mem_resize(NULL, len, 1);
    size_t done = 0;

    memset(data, 'x', len);
    int err = files_write(life.files, filler->ino, filler->bytes, data, len, &done);

    if (!err)
        filler->bytes += done;
    free(data);
    return err;
}

static int delete_filler(void)
{
    int err = files_unlink(life.files, META_ROOT_INO, FILLER_NAME);

    (void)files_reap(life.files); /* What it cannot free now, the next one does. */
    return err;
}

static void must(int err, const char *step, enum fault fault)
{
    if (err)
        fail("%s: cannot %s: %s", fault_names[fault], step, strerror(-err));
}

static void set_limits(enum fault fault)
{
    bool foretold = one_in(2);

    trace("fault: %s", fault_names[fault]);
    life.disturbed = life.limited = true;
    FOR_EACH_BIT (slot, life.members) {
        struct disk *disk = mounts[slot];

        disk->uncounted |= BIT(fault);
        if (fault == FAULT_QUOTA) {
            disk->quota = disk->used + below(16) * BLOCK_BYTES;
        } else {
            disk->inode_limit = disk->inodes + below(4);
            disk->foretells_inodes = foretold;
        }
    }
}

static void write_until_refused(struct filler *filler, size_t len, enum fault fault)
{
    int err = 0;

    for (unsigned writes = 0; !err; writes++) {
        if (writes == WRITES_MAX)
            fail("%s: writes are accepted without end", fault_names[fault]);
        err = grow_filler(filler, len);
        if (!err && one_in(4))
            err = files_sync(life.files);
    }
    if (err != -ENOSPC)
        fail("%s: a write fails with: %s", fault_names[fault], strerror(-err));
}

void plot_hidden_limit(enum fault fault)
{
    const struct root *root = peek_root(life.store);
    size_t segment_bytes = root->shape.k * root->shard_bytes;
    unsigned segments = FILLER_SHARDS * bit_count(life.members) / (root->shape.k + root->shape.r);
    struct filler filler = {0};

    /* The filler would not fit on small disks, and would take too long with large shards. */
    if (life.tight || life.large)
        return;
    /* A large disk that has no quotas holds no ballast, since nothing hidden can limit it. */
    if (life.disk_bytes > TIGHT_BYTES)
        return;
    must(make_filler(&filler), "make a file beforehand", fault);
    while (filler.bytes < (uint64_t)segments * segment_bytes)
        must(grow_filler(&filler, segment_bytes), "write beforehand", fault);
    must(files_sync(life.files), "sync beforehand", fault);
    work_checkpoint(false);

    set_limits(fault);
    write_until_refused(&filler, segment_bytes / 2, fault);
    for (uint64_t left = below(6); left; left--) {
        work_change(false);
        work_read();
        work_idle(below(2000));
    }
    claims_check_tolerance();

    must(delete_filler(), "delete", fault);
    work_idle(RECOVERY_MS);
    must(files_sync(life.files), "sync after deleting", fault);
    must(make_filler(&filler), "make a file after deleting", fault);
    must(grow_filler(&filler, segment_bytes), "write after deleting", fault);
    must(files_sync(life.files), "sync a write after deleting", fault);
    must(delete_filler(), "delete again", fault);
    if (peek_any_faulty(life.store))
        fail("%s: a node is faulty for being full", fault_names[fault]);
    claims_check_tolerance();
}
