/* Copying extents from sealed segments into a new one, in order of file. Compaction, joining and
 * defragmenting differ only in which extents they choose. The caller holds `mover` throughout. */
#ifndef FS_HEAL_COPY_H
#define FS_HEAL_COPY_H

#include "fs/heal/heal.h"
#include "fs/heal/sources.h"
#include "fs/members/place.h"
#include "meta/segment.h"

/* Extents, or parts of extents, as they were when they were chosen. Starts zeroed. */
struct copy_list {
    struct meta_extent *extents;
    size_t count;
    uint64_t bytes;           /* The plain ones of their copy, at most. */
    uint64_t too_many_stored; /* Unless it is 0, a copy must have fewer stored bytes than this. */
};

void copy_list_add(struct copy_list *list, const struct meta_extent *extent);
void copy_list_free(struct copy_list *list);

/* Each extent takes memory during the copy, however short it is. Add no more to a full list. */
bool copy_list_is_full(const struct copy_list *list);

/* Add all extents of a segment, in the order in which they lie there. Its row says that they use
 * `live` bytes. If they use more, or cannot be listed, none is added and CHORE_COMPACT is put off
 * for it. */
void copy_list_add_segment(struct heal *heal, struct copy_list *list, uint64_t id, uint64_t live);

/* In a list in that order, some extents from `first` on may share bytes. Returns the index after
 * those, and sets *end to where they end in their segment. */
size_t copy_list_overlapping(const struct copy_list *list, size_t first, uint64_t *end);

/* Make the copy, and point at it whatever users have not changed meanwhile. The extents of a
 * segment that cannot be read stay, and CHORE_COMPACT is put off for it. -ECANCELED if
 * `should_stop`, which may be NULL, says so before anything is written. -EFBIG, with nothing
 * written, if it would have too many stored bytes. */
int copy_extents(struct heal *heal, const struct copy_list *list, enum placement how,
                 sources_stop *should_stop);

/* What copies that only tidy up must keep to. */
struct copy_terms {
    uint64_t segment_bytes; /* The most that one copy may hold. */
    uint64_t asleep;        /* Members that must not be woken. */
    sources_stop *should_stop;
};

#endif
