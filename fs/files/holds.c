/* Which inodes are in use, and what is remembered about them meanwhile.
 *
 * The kernel counts how often it has been told of an inode, and later gives those counts back. Each
 * is a hold. A file that is deleted while it is open has holds and no name, and must stay until the
 * last hold goes. Holds are kept only in memory, since a crash ends them all. */
#include "fs/base/clock.h"
#include "fs/files/private.h"

/* An inode's value in files->held is its count of holds times this, plus its hold_flags. */
#define ONE_HOLD BIT(HOLD_FLAG_BITS)

static void queue_for_reaping(struct files *files, uint64_t ino)
{
    assert_held(&files->lock);
    files->reapable = mem_grow(files->reapable, files->reapable_count, sizeof *files->reapable);
    files->reapable[files->reapable_count++] = ino;
}

bool holds_add(struct files *files, const struct meta_inode *inode)
{
    store_assert_locked(files->store);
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
    store_assert_locked(files->store);
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    if (state)
        map_set(&files->held, ino, (state & ~(uint64_t)HOLD_XATTR_FLAGS) | flags);
    mutex_unlock(&files->lock);
}

bool holds_note_unlinked(struct files *files, uint64_t ino)
{
    store_assert_locked(files->store);
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    if (state) {
        map_set(&files->held, ino, state | HOLD_UNLINKED);
        files->unlinked_count++;
        files->unlinked_ms = clock_ms();
    } else {
        queue_for_reaping(files, ino);
    }
    mutex_unlock(&files->lock);
    return state == 0;
}

bool files_forget(struct files *files, uint64_t ino, uint64_t holds)
{
    mutex_lock(&files->lock);
    uint64_t state = map_get(&files->held, ino);
    bool last = state / ONE_HOLD <= holds;
    bool reapable = last && (state & HOLD_UNLINKED);
    /* The flags go with the last hold. */
    map_set(&files->held, ino, last ? 0 : state - holds * ONE_HOLD);
    if (reapable) {
        files->unlinked_count--;
        queue_for_reaping(files, ino);
    }
    mutex_unlock(&files->lock);
    return reapable;
}

void holds_drop_all(struct files *files)
{
    struct map_entry entry;

    mutex_lock(&files->lock);
    for (size_t cursor = 0; map_next(&files->held, &cursor, &entry);)
        if (entry.value & HOLD_UNLINKED)
            queue_for_reaping(files, entry.key);
    map_clear(&files->held);
    files->unlinked_count = 0;
    mutex_unlock(&files->lock);
}
