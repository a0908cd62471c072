/* Each segment names its own code, so one volume may use several. They are kept in a list that only
 * grows until the volume closes, which is why a code may be used without the lock. */
#include "fs/format/codes.h"

#include "codec/piggyback.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

struct code_entry {
    struct code_entry *next;
    struct store_shape shape; /* As it was asked for: alpha may be 0. */
    pb_code *code;            /* NULL if it has no such shape. */
};

struct codes {
    struct mutex lock; /* For the list. It is held while a code is opened, so each opens once. */
    struct code_entry *first;
};

struct codes *codes_new(void)
{
    struct codes *codes = mem_zalloc(1, sizeof *codes);

    mutex_init(&codes->lock, LOCK_CODES);
    return codes;
}

/* NULL if the library has no such code. That answer is kept too. */
static pb_code *find_or_open(struct codes *codes, const struct store_shape *shape)
{
    mutex_lock(&codes->lock);
    struct code_entry *entry = codes->first;
    while (entry && !shape_equal(&entry->shape, shape))
        entry = entry->next;
    if (!entry) {
        entry = mem_zalloc(1, sizeof *entry);
        int err =
            pb_code_open(shape->code, shape->k, shape->r, shape->alpha, &entry->code, NULL, 0);
        if (err == -ENOMEM)
            die("out of memory");
        if (err)
            entry->code = NULL;
        entry->shape = *shape;
        entry->next = codes->first;
        codes->first = entry;
    }
    mutex_unlock(&codes->lock);
    return entry->code;
}

int codes_get(struct codes *codes, const struct store_shape *shape, pb_code **out)
{
    *out = find_or_open(codes, shape);
    if (*out)
        return 0;
    return log_fail(-EUCLEAN, "this piggyfs has no code %s:%u for %u+%u: use a newer one",
                    shape->code, shape->alpha, shape->k, shape->r);
}

void codes_free(struct codes *codes)
{
    while (codes->first) {
        struct code_entry *entry = codes->first;
        codes->first = entry->next;
        if (entry->code)
            pb_code_close(entry->code);
        free(entry);
    }
    free(codes);
}

struct store_shape codes_narrow(struct codes *codes, const struct store_shape *full, unsigned k)
{
    struct store_shape shape = *full;

    shape.k = k;
    if (k == full->k || find_or_open(codes, &shape))
        return shape;

    /* The code may fit this k with another alpha. 0 lets the library choose one. */
    shape.alpha = 0;
    pb_code *code = find_or_open(codes, &shape);
    if (!code) {
        snprintf(shape.code, sizeof shape.code, "%s", pb_default_name(k, shape.r));
        code = find_or_open(codes, &shape);
    }
    if (!code)
        die("a shape has no default code");
    return shape_of_code(code);
}
