#include "fs/store/shape.h"

#include "fs/base/log.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct code_entry {
    struct code_entry *next;
    struct store_shape shape; /* As it was asked for: alpha may be 0. */
    pb_code *code;            /* NULL if it has no such shape. */
};

static unsigned default_parity(unsigned nodes)
{
    return nodes <= 3 ? 1 : nodes <= 8 ? 2 : nodes <= 11 ? 3 : 4;
}

static struct store_shape shape_of_code(const pb_code *code)
{
    struct store_shape shape = {
        .k = pb_code_k(code), .r = pb_code_r(code), .alpha = pb_code_alpha(code)};

    snprintf(shape.code, sizeof shape.code, "%s", pb_code_name(code));
    return shape;
}

int store_shape_settle(struct store_shape *shape, unsigned node_count)
{
    char why[512];
    pb_code *code;

    if (node_count < 2 || node_count > STORE_MAX_NODES)
        return log_fail(-EINVAL, "a volume needs 2 to %d nodes, not %u: give one for each disk",
                        STORE_MAX_NODES, node_count);
    if (!shape->r)
        shape->r = (unsigned)min_u64(default_parity(node_count),
                                     max_u64(sub_or_0(node_count, shape->k), 1));
    if (!shape->k)
        shape->k = (unsigned)min_u64(max_u64(sub_or_0(node_count, shape->r), 1), 10);
    if ((uint64_t)shape->k + shape->r > node_count)
        return log_fail(-EINVAL,
                        "%u data and %u parity shards need %llu nodes, but there are %u: give more "
                        "nodes, or lower --data or --parity",
                        shape->k, shape->r, (unsigned long long)shape->k + shape->r, node_count);

    const char *name = shape->code[0] ? shape->code : pb_default_name(shape->k, shape->r);
    why[0] = '\0';
    int err = pb_code_open(name, shape->k, shape->r, shape->alpha, &code, why, sizeof why);
    if (err)
        return log_fail(err, "%s (piggyfs codes lists what fits)", why[0] ? why : strerror(-err));
    *shape = shape_of_code(code);
    pb_code_close(code);
    return 0;
}

static pb_code *find_code(struct store *store, const struct store_shape *shape)
{
    struct code_entry *entry;

    mutex_lock(&store->state);
    for (entry = store->codes; entry && !shape_equal(&entry->shape, shape);)
        entry = entry->next;
    if (!entry) {
        entry = mem_zalloc(1, sizeof *entry);
        int err = pb_code_open(shape->code, shape->k, shape->r, shape->alpha, &entry->code, 0, 0);
        if (err == -ENOMEM)
            die("out of memory");
        if (err)
            entry->code = NULL;
        entry->shape = *shape;
        entry->next = store->codes;
        store->codes = entry;
    }
    mutex_unlock(&store->state);
    return entry->code;
}

int shape_code(struct store *store, const struct store_shape *shape, pb_code **out)
{
    *out = find_code(store, shape);
    if (*out)
        return 0;
    return log_fail(-EUCLEAN, "this piggyfs has no code %s:%u for %u+%u: use a newer one",
                    shape->code, shape->alpha, shape->k, shape->r);
}

void shape_close_codes(struct store *store)
{
    while (store->codes) {
        struct code_entry *entry = store->codes;
        store->codes = entry->next;
        if (entry->code)
            pb_code_close(entry->code);
        free(entry);
    }
}

struct store_shape shape_of_volume(struct store *store)
{
    mutex_lock(&store->state);
    struct store_shape shape = store->root.shape;
    mutex_unlock(&store->state);
    return shape;
}

struct store_shape shape_narrowed(struct store *store, const struct store_shape *full, unsigned k)
{
    struct store_shape shape = *full;

    shape.k = k;
    if (k == full->k || find_code(store, &shape))
        return shape;
    shape.alpha = 0;
    pb_code *code = find_code(store, &shape);
    if (!code) {
        snprintf(shape.code, sizeof shape.code, "%s", pb_default_name(k, shape.r));
        code = find_code(store, &shape);
    }
    if (!code)
        die("a shape has no default code");
    return shape_of_code(code);
}

unsigned shape_journal_copies(struct store *store)
{
    return shape_of_volume(store).r + 1;
}
