#include "tests/sim/scatter.h"

#include "fs/heal/compact.h"
#include "fs/heal/sources.h"
#include "fs/store/parts.h"
#include "tests/sim/life.h"
#include "tests/sim/model.h"

#define PIECES_MAX 24

static bool meddling;

static void seal(void)
{
    life_begin(IN_SEAL, false);
    store_lock(life.store);
    int err = store_seal(life.store, true);
    store_unlock(life.store);
    life_end(err);
}

void scatter_write(void)
{
    unsigned places[] = {(unsigned)below(MODEL_PLACES), (unsigned)below(MODEL_PLACES)};
    size_t len = up_to(life.scale / 16);
    uint64_t seal_odds = 2 * below(4); /* Never, if 0. */

    for (uint64_t left = 1 + below(PIECES_MAX); left && !calls.dead; left--) {
        life_begin(IN_FILE_CALL, false);
        life_end(model_write(life.files, places[below(2)], below(PIECES_MAX / 2) * len, len));
        if (!calls.dead && one_in(seal_odds))
            seal();
    }
}

void scatter_begin_meddling(void)
{
    meddling = true;
}

void scatter_end_meddling(void)
{
    meddling = false;
}

/* A writer that finds no room would wait for the copy, which is on this very thread. So it is
 * refused instead, as it may be for any other fault of the moment. */
static void meddle(void *arg)
{
    (void)arg;
    store_set_reclaim(life.store, NULL, NULL);
    for (uint64_t left = 1 + below(8); left && !calls.dead; left--)
        (void)model_change(life.files, life.scale);
    if (!calls.dead && one_in(2) && !files_sync(life.files) && !calls.dead)
        model_acknowledge();
    store_set_reclaim(life.store, compact_reclaim, life.heal);
}

__typeof__(sources_read) __real_sources_read, __wrap_sources_read;

int __wrap_sources_read(struct heal *heal, const struct source_run *runs, size_t count,
                        uint8_t *buffer, sources_stop *should_stop, struct map *unread)
{
    int err = __real_sources_read(heal, runs, count, buffer, should_stop, unread);

    if (meddling && one_in(2))
        lock_run_as_other_thread(meddle, NULL);
    return err;
}
