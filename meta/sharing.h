/* Letting other threads read rows in the middle of a long call. A cut only reads, and a save spends
 * most of its time outside SQLite, so the one connection can serve queries meanwhile. */
#ifndef META_SHARING_H
#define META_SHARING_H

#include "meta/meta.h"

/* The user's lock is what lets the readers in. They make no change of their own, though a query
 * may store the rows of appends that were gathered before. */
struct meta_sharing {
    void (*lend)(void *arg);      /* They may come in from now, */
    void (*take_back)(void *arg); /* until this returns. */
    void (*give_way)(void *arg);  /* Those that are waiting may come in before this returns. */
    void *arg;
};

/* `sharing` outlives the database. */
void meta_share(struct meta *meta, const struct meta_sharing *sharing);

/* For this folder. They do nothing if the database is not shared. A reader may meet an error, so
 * look at meta->failed afterwards. */
void sharing_lend(struct meta *meta);
void sharing_take_back(struct meta *meta);
void sharing_give_way(struct meta *meta);

#endif
