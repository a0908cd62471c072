/* A run begins after a write that ends at the end of its file. That one is stored as usual, so
 * while there is a run, there are also dirty rows, and a commit will come. */
#include "meta/append.h"

#include "meta/private.h"

/* This is meta->end_run. */
static int store_run(struct meta *meta)
{
    const struct append_run *run = &meta->run;
    struct meta_inode scratch = run->inode; /* The real one has counted these bytes already. */

    if (!run->bytes.length)
        return 0;
    int err = meta_extent_put(meta, &scratch, &run->bytes);
    return err ? err : meta_inode_update(meta, &run->inode);
}

static bool continues_run(const struct meta *meta, const struct meta_extent *extent)
{
    const struct meta_extent *bytes = &meta->run.bytes;

    return meta->end_run && extent->ino == bytes->ino && extent->segment == bytes->segment &&
           extent->start == bytes->start + bytes->length &&
           extent->segment_start == bytes->segment_start + bytes->length;
}

int meta_write_extent(struct meta *meta, struct meta_inode *inode, const struct meta_extent *extent)
{
    if (continues_run(meta, extent)) {
        meta->run.bytes.length += extent->length;
        inode->allocated += extent->length;
        return 0;
    }
    int err = meta_extent_put(meta, inode, extent);

    /* That has ended any run. A new one would go on from here. */
    meta->run.bytes = (struct meta_extent){.ino = extent->ino,
                                           .start = extent->start + extent->length,
                                           .segment = extent->segment,
                                           .segment_start = extent->segment_start + extent->length};
    return err;
}

int meta_write_inode(struct meta *meta, const struct meta_inode *inode)
{
    struct append_run *run = &meta->run;

    if (meta->end_run && run->inode.ino == inode->ino) {
        run->inode = *inode;
        return 0;
    }
    int err = meta_inode_update(meta, inode);
    if (!err && run->bytes.ino == inode->ino && run->bytes.start == inode->size &&
        !run->bytes.length) {
        run->inode = *inode;
        meta->end_run = store_run;
    }
    return err;
}
