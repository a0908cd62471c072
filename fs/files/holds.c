/* Which inodes are in use, and what is remembered about them meanwhile. */
#include "fs/base/clock.h"
#include "fs/files/private.h"

#define ONE_HOLD BIT(HOLD_FLAG_BITS)

static void doom(struct files *files, uint64_t ino)
{
    files->doomed = mem_grow(files->doomed, files->doomed_count, sizeof *files->doomed);
    files->doomed[files->doomed_count++] = ino;
}

bool holds_add(struct files *files, const struct meta_inode *inode)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, inode->ino);
    bool alive = state || inode->nlink;
    if (alive)
        map_set(&files->held, inode->ino, state + ONE_HOLD);
    mutex_unlock(&files->lock);
    return alive;
}

unsigned holds_flags(struct files *files, uint64_t ino)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    mutex_unlock(&files->lock);
    return (unsigned)(state % ONE_HOLD);
}

void holds_note_xattrs(struct files *files, uint64_t ino, unsigned flags)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    if (state)
        map_set(&files->held, ino, (state & ~(uint64_t)HOLD_XATTR_FLAGS) | flags);
    mutex_unlock(&files->lock);
}

bool holds_unlinked(struct files *files, uint64_t ino)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    if (state) {
        map_set(&files->held, ino, state | HOLD_UNLINKED);
        files->unlinked_count++;
        files->unlinked_ms = clock_ms();
    } else {
        doom(files, ino);
    }
    mutex_unlock(&files->lock);
    return !state;
}

bool files_forget(struct files *files, uint64_t ino, uint64_t holds)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    bool last = state / ONE_HOLD <= holds;
    bool doomed = last && (state & HOLD_UNLINKED);
    map_set(&files->held, ino, last ? 0 : state - holds * ONE_HOLD);
    if (doomed) {
        files->unlinked_count--;
        doom(files, ino);
    }
    mutex_unlock(&files->lock);
    return doomed;
}

void holds_drop_all(struct files *files)
{
    struct map_entry entry;

    mutex_lock(&files->lock);
    for (size_t cursor = 0; map_next(&files->held, &cursor, &entry);)
        if (entry.value & HOLD_UNLINKED)
            doom(files, entry.key);
    map_clear(&files->held);
    files->unlinked_count = 0;
    mutex_unlock(&files->lock);
}
