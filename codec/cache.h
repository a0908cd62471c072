/* A code's recent plans, bounded in number and in bytes. Safe from many threads. */
#ifndef CODEC_CACHE_H
#define CODEC_CACHE_H

#include "codec/plan.h"

#define CACHE_MAX_PLANS 2048
#define CACHE_MAX_BYTES ((size_t)8 << 20)

struct plan_cache *pb__cache_new(void);
void pb__cache_free(struct plan_cache *cache);

/* A new reference to the plan, or NULL. */
pb_plan *pb__cache_find(struct plan_cache *cache, const struct plan_key *key);

/* Take a reference of the cache's own, if memory allows, and drop the plans used longest ago. */
void pb__cache_add(struct plan_cache *cache, const struct plan_key *key, pb_plan *plan);

#endif
