/* The calls that ask for a plan. Many codewords lack the same shards, so a plan is looked up in the
 * code's cache, and made only if it is not there. */
#include <errno.h>

#include "codec/cache.h"
#include "codec/plan.h"

static int find_or_make_plan(pb_code *code, struct plan_key key, pb_plan **out)
{
    *out = NULL;
    if (key.wanted & ~first_shards(code->n))
        return -EINVAL;
    key.available &= ~key.wanted & first_shards(code->n);

    *out = pb__cache_find(code->cache, &key);
    if (*out)
        return 0;

    int err = pb__plan_make(code, &key, out);
    if (!err)
        pb__cache_add(code->cache, &key, *out);
    return err;
}

int pb_plan_repair(pb_code *code, uint64_t wanted, uint64_t available, pb_plan **out)
{
    const struct plan_key key = {wanted, available, PLAN_WHOLE_SHARDS, .search = false};

    return find_or_make_plan(code, key, out);
}

int pb_plan_search(pb_code *code, uint64_t wanted, uint64_t available, pb_plan **out)
{
    const struct plan_key key = {wanted, available, PLAN_WHOLE_SHARDS, .search = true};

    return find_or_make_plan(code, key, out);
}

int pb_plan_sub_chunk(pb_code *code, unsigned shard, unsigned sub_chunk, uint64_t available,
                      pb_plan **out)
{
    *out = NULL;
    if (shard >= code->n || sub_chunk >= code->alpha)
        return -EINVAL;

    const struct plan_key key = {shard_bit(shard), available, sub_chunk, .search = false};
    return find_or_make_plan(code, key, out);
}

int pb_decode(pb_code *code, uint8_t *const shards[], uint64_t lost, size_t shard_bytes)
{
    pb_plan *plan;
    int err = pb_plan_repair(code, lost, ~lost, &plan);

    if (!err)
        err = pb_plan_run(plan, shards, shard_bytes);
    pb_plan_free(plan);
    return err;
}
