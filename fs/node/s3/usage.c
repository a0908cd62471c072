/* Keeps the size of every object of a bucket that was given a size, so that replacing or
 * removing one corrects the total without a call to the server. */
#include "fs/node/s3/usage.h"

#include "fs/base/clock.h"
#include "fs/node/s3/list.h"

/* No service stores a larger object, and a listing that claims one must not overflow the sum. */
#define OBJECT_BYTES_MAX BIT(46)

void usage_init(struct usage *usage, struct s3_client *client)
{
    usage->client = client;
    usage->stale = true;
    mutex_init(&usage->counting, LOCK_S3_COUNTING);
    mutex_init(&usage->lock, LOCK_S3_USAGE);
}

void usage_destroy(struct usage *usage)
{
    map_clear(&usage->sizes);
}

static bool has_size(const struct usage *usage)
{
    return usage->client->bucket.size_bytes != 0;
}

/* Never 0, which a map does not take. */
static uint64_t hash_name(const char *name)
{
    uint64_t hash = 1;

    for (; *name; name++)
        hash = mix_u64(hash + (unsigned char)*name);
    return max_u64(hash, 1);
}

static void forget_locked(struct usage *usage, uint64_t key)
{
    assert_held(&usage->lock);

    usage->used_bytes -= sub_or_0(map_get(&usage->sizes, key), 1);
    map_set(&usage->sizes, key, 0);
}

/* The map gives 0 for a missing key, so an empty object is told from none by storing one more. */
static void record_locked(struct usage *usage, uint64_t key, uint64_t bytes)
{
    assert_held(&usage->lock);

    forget_locked(usage, key);
    map_set(&usage->sizes, key, bytes + 1);
    usage->used_bytes += bytes;
}

void usage_note_put(struct usage *usage, const char *name, uint64_t bytes)
{
    if (!has_size(usage))
        return;
    mutex_lock(&usage->lock);
    record_locked(usage, hash_name(name), bytes);
    mutex_unlock(&usage->lock);
}

void usage_note_removal(struct usage *usage, const char *name)
{
    if (!has_size(usage))
        return;

    uint64_t key = hash_name(name);
    mutex_lock(&usage->lock);
    forget_locked(usage, key);
    if (usage->listing)
        map_set(&usage->removed, key, 1);
    mutex_unlock(&usage->lock);
}

/* A page may be older than a put or a removal that was noted while it was on its way. */
static void note_listed(void *arg, const char *name, uint64_t bytes)
{
    struct usage *usage = arg;
    uint64_t key = hash_name(name);

    mutex_lock(&usage->lock);
    if (!map_get(&usage->sizes, key) && !map_get(&usage->removed, key))
        record_locked(usage, key, min_u64(bytes, OBJECT_BYTES_MAX));
    mutex_unlock(&usage->lock);
}

/* Whether a listing is due. If so, all is made ready for it. */
static bool begin_listing(struct usage *usage)
{
    assert_held(&usage->counting);

    mutex_lock(&usage->lock);
    bool due = usage->stale;
    if (due) {
        map_clear(&usage->sizes);
        usage->used_bytes = 0;
        usage->counted_ms = 0;
        usage->stale = false;
        usage->listing = true;
    }
    mutex_unlock(&usage->lock);
    return due;
}

static void end_listing(struct usage *usage, int err)
{
    assert_held(&usage->counting);

    mutex_lock(&usage->lock);
    map_clear(&usage->removed);
    usage->listing = false;
    if (err)
        usage->stale = true;
    else
        usage->counted_ms = clock_ms();
    mutex_unlock(&usage->lock);
}

int usage_count(struct usage *usage, struct request *request)
{
    int err = 0;

    if (!has_size(usage))
        return 0;
    request_lock(request, &usage->counting);
    if (begin_listing(usage)) {
        err = s3_list_each(usage->client, request, "", note_listed, usage);
        end_listing(usage, err);
    }
    mutex_unlock(&usage->counting);
    return err;
}

void usage_doubt(struct usage *usage, uint64_t spare_ms)
{
    mutex_lock(&usage->lock);
    if (clock_ms() - usage->counted_ms >= spare_ms)
        usage->stale = true;
    mutex_unlock(&usage->lock);
}

bool usage_free_bytes(struct usage *usage, uint64_t *out)
{
    mutex_lock(&usage->lock);
    bool known = usage->counted_ms != 0;
    *out = sub_or_0(usage->client->bucket.size_bytes, usage->used_bytes);
    mutex_unlock(&usage->lock);
    return known;
}
