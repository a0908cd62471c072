/* Comparing one member's listings with the rows, for an inventory. It goes part by part: a part is
 * one directory of shards, or all of them. */
#ifndef FS_HEAL_LISTING_H
#define FS_HEAL_LISTING_H

#include "fs/heal/heal.h"
#include "fs/heal/strays.h"
#include "fs/members/table.h"

#define LISTING_ALL_DIRECTORIES SHARD_DIRECTORIES

struct listing;

/* What it finds beside damage is added to `strays` and `counts`. With `is_first`, the member has
 * had no inventory since it came up. */
struct listing *listing_new(struct heal *heal, struct member_ref ref, bool is_first,
                            struct strays *strays, struct inventory_counts *counts);
void listing_free(struct listing *listing);

/* Compare one part, for several members side by side. `listings` is by slot. */
int listing_compare(struct heal *heal, struct listing *const listings[STORE_MAX_NODES],
                    uint64_t slots, unsigned part);

/* After the last part: tell the members what could not be listed. */
int listing_finish(struct listing *listing);

#endif
