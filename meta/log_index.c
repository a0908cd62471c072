#include "meta/log_index.h"

#include <pthread.h>
#include <stdlib.h>

struct log_index {
    pthread_mutex_t lock;
    void **regions;
    size_t count;
};

struct log_index *log_index_new(void)
{
    struct log_index *index = malloc(sizeof *index);

    if (index)
        *index = (struct log_index){.lock = PTHREAD_MUTEX_INITIALIZER};
    return index;
}

void log_index_free(struct log_index *index)
{
    for (size_t i = 0; index && i < index->count; i++)
        free(index->regions[i]);
    if (index)
        free(index->regions);
    free(index);
}

static void *region_locked(struct log_index *index, size_t number, size_t bytes)
{
    if (number >= index->count) {
        void **regions = realloc(index->regions, (number + 1) * sizeof *regions);
        if (!regions)
            return NULL;
        index->regions = regions;
        while (index->count <= number)
            regions[index->count++] = NULL;
    }
    if (!index->regions[number])
        index->regions[number] = calloc(1, bytes);
    return index->regions[number];
}

void *log_index_region(struct log_index *index, size_t number, size_t bytes)
{
    if (pthread_mutex_lock(&index->lock) != 0)
        abort();
    void *region = region_locked(index, number, bytes);
    if (pthread_mutex_unlock(&index->lock) != 0)
        abort();
    return region;
}
