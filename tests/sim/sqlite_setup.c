#include "tests/sim/sqlite_setup.h"

#include "fs/base/util.h"

#include <sqlite3.h>
#include <stdlib.h>
#include <string.h>

#define SIZE_STEP 32
#define KEPT_BYTES_MAX 8192

/* The address sanitizer must see every block come and go. */
#ifdef __SANITIZE_ADDRESS__
#define REUSES_BLOCKS false
#else
#define REUSES_BLOCKS true
#endif

/* SQLite's bytes follow this. A small block that is freed waits for the next request of its size.
 */
struct block {
    size_t bytes;
    struct block *next_free;
};

static struct block *free_blocks[KEPT_BYTES_MAX / SIZE_STEP + 1];

static int rounded_size(int bytes)
{
    return (bytes + SIZE_STEP - 1) / SIZE_STEP * SIZE_STEP;
}

static void *take(int wanted)
{
    size_t bytes = (size_t)rounded_size(wanted);
    struct block *block = bytes <= KEPT_BYTES_MAX ? free_blocks[bytes / SIZE_STEP] : NULL;

    if (block) {
        free_blocks[bytes / SIZE_STEP] = block->next_free;
    } else {
        block = mem_resize(NULL, sizeof *block + bytes, 1);
        block->bytes = bytes;
    }
    return block + 1;
}

static void give_back(void *data)
{
    struct block *block = (struct block *)data - 1;

    if (block->bytes > KEPT_BYTES_MAX) {
        free(block);
        return;
    }
    block->next_free = free_blocks[block->bytes / SIZE_STEP];
    free_blocks[block->bytes / SIZE_STEP] = block;
}

static int size_of(void *data)
{
    return (int)((struct block *)data - 1)->bytes;
}

static void *resize(void *old, int wanted)
{
    void *data = take(wanted);

    memcpy(data, old, min_u64((uint64_t)size_of(old), (uint64_t)wanted));
    give_back(old);
    return data;
}

static int start(void *arg)
{
    (void)arg;
    return SQLITE_OK;
}

static void stop(void *arg)
{
    (void)arg;
}

bool sqlite_setup(void)
{
    sqlite3_mem_methods methods = {take,         give_back, resize, size_of,
                                   rounded_size, start,     stop,   NULL};

    if (REUSES_BLOCKS && sqlite3_config(SQLITE_CONFIG_MALLOC, &methods) != SQLITE_OK)
        return false;
    return sqlite3_config(SQLITE_CONFIG_SINGLETHREAD) == SQLITE_OK &&
           sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0) == SQLITE_OK;
}
