/* The lines of ledger.h. Our own changes of one directory overlap, so its stamp is compared before
 * the first of them begins, and taken anew after the last has ended. */
#include "fs/node/dir/ledger.h"

#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/node/digest.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#define SUM_AT 8
#define LINES_AT 16

static const uint8_t MAGIC[SUM_AT] = {'P', 'I', 'G', 'G', 'Y', 'L', 'D', 'G'};

struct line {
    uint64_t stamp; /* 0 if the contents are not known. */
    uint64_t digest;
    unsigned changing; /* How many changes of ours are under way. */
    uint64_t changes;  /* How many have begun, or been noted. */
    bool tampered;     /* Until it is listed. */
};

struct ledger {
    struct mutex lock; /* Held while a stamp is taken. */
    struct line lines[NODE_SHARD_DIRECTORIES];
    bool loaded, unsaved;
};

struct ledger *ledger_new(void)
{
    struct ledger *ledger = mem_zalloc(1, sizeof *ledger);

    mutex_init(&ledger->lock, LOCK_DIR_LEDGER);
    return ledger;
}

void ledger_free(struct ledger *ledger)
{
    free(ledger);
}

void ledger_note_attach(struct ledger *ledger)
{
    mutex_lock(&ledger->lock);
    ledger->loaded = false;
    mutex_unlock(&ledger->lock);
}

/* Forget a line that the directory no longer fits. While we change it, that cannot be told. */
static void check_stamp(struct ledger *ledger, struct line *line, int dir, const char *path)
{
    assert_held(&ledger->lock);
    if (line->stamp && !line->changing && sys_stamp(dir, path) != line->stamp) {
        line->stamp = 0;
        line->tampered = true;
    }
}

struct ledger_change ledger_begin_change(struct ledger *ledger, const char *name, int parent)
{
    struct ledger_change change = {name, parent, shard_directory_of_path(name), 0};
    struct sys_stat former;

    if (change.line < 0)
        return change;
    struct line *line = &ledger->lines[change.line];
    mutex_lock(&ledger->lock);
    check_stamp(ledger, line, parent, "");
    line->changing++;
    line->changes++;
    bool known = line->stamp != 0;
    mutex_unlock(&ledger->lock);

    int err = known ? sys_stat(parent, strrchr(name, '/') + 1, &former) : -ENOENT;
    if (!err)
        change.former_digest = object_digest(name, former.bytes);
    else if (err != -ENOENT)
        ledger_note_failed(ledger, name);
    return change;
}

void ledger_end_change(struct ledger *ledger, struct ledger_change change,
                       enum ledger_outcome outcome)
{
    if (change.line < 0)
        return;
    struct line *line = &ledger->lines[change.line];
    mutex_lock(&ledger->lock);
    line->digest -= change.former_digest;
    if (outcome == LEDGER_MADE)
        line->digest += object_digest(change.name, 0); /* (2) */
    if (outcome == LEDGER_FAILED)
        line->stamp = 0;
    line->changing--;
    if (line->stamp && !line->changing)
        line->stamp = sys_stamp(change.parent, "");
    ledger->unsaved = true;
    mutex_unlock(&ledger->lock);
}

void ledger_note_durable(struct ledger *ledger, const char *name, uint64_t bytes)
{
    int index = shard_directory_of_path(name);

    if (index < 0)
        return;
    mutex_lock(&ledger->lock);
    ledger->lines[index].digest += object_digest(name, bytes) - object_digest(name, 0);
    ledger->lines[index].changes++;
    ledger->unsaved = true;
    mutex_unlock(&ledger->lock);
}

void ledger_note_failed(struct ledger *ledger, const char *name)
{
    int index = shard_directory_of_path(name);

    if (index < 0)
        return;
    mutex_lock(&ledger->lock);
    ledger->lines[index].stamp = 0;
    ledger->lines[index].changes++;
    ledger->unsaved = true;
    mutex_unlock(&ledger->lock);
}

/* The directory is not there. An empty one may have been removed by us. */
static void note_gone(struct ledger *ledger, struct line *line)
{
    assert_held(&ledger->lock);
    if (line->stamp && line->digest)
        line->tampered = true;
    line->stamp = 0;
}

void ledger_note_new_directory(struct ledger *ledger, const char *path, int fd)
{
    int index = shard_directory_of_path(path);

    if (index < 0)
        return;
    struct line *line = &ledger->lines[index];
    mutex_lock(&ledger->lock);
    note_gone(ledger, line);
    line->changes++;
    line->digest = 0;
    if (!line->changing)
        line->stamp = sys_stamp(fd, "");
    mutex_unlock(&ledger->lock);
}

void ledger_note_listing_wanted(struct ledger *ledger, const char *path)
{
    int index = shard_directory_of_path(path);

    assert(index >= 0);
    mutex_lock(&ledger->lock);
    ledger->lines[index].tampered = false;
    mutex_unlock(&ledger->lock);
}

struct ledger_listing ledger_begin_listing(struct ledger *ledger, const char *path, int fd)
{
    struct ledger_listing listing = {.fd = fd, .line = shard_directory_of_path(path)};

    if (listing.line < 0)
        return listing;
    struct line *line = &ledger->lines[listing.line];
    mutex_lock(&ledger->lock);
    if (fd >= 0)
        check_stamp(ledger, line, fd, "");
    else
        line->stamp = 0;
    line->tampered = false;
    listing.changes = line->changes;
    if (fd >= 0 && !line->changing)
        listing.stamp = sys_stamp(fd, "");
    mutex_unlock(&ledger->lock);
    if (listing.stamp)
        sys_await_next_stamp(fd);
    return listing;
}

void ledger_end_listing(struct ledger *ledger, struct ledger_listing listing,
                        const struct node_entry *entries, size_t count)
{
    uint64_t digest = 0;

    if (!listing.stamp)
        return;
    for (size_t i = 0; i < count; i++)
        digest += object_digest(entries[i].name, entries[i].bytes);

    /* What somebody else changed meanwhile shows when the stamp is next compared. */
    struct line *line = &ledger->lines[listing.line];
    mutex_lock(&ledger->lock);
    if (line->changes == listing.changes) {
        if (line->stamp != listing.stamp || line->digest != digest)
            ledger->unsaved = true;
        line->stamp = listing.stamp;
        line->digest = digest;
    }
    mutex_unlock(&ledger->lock);
}

void ledger_summarize(struct ledger *ledger, unsigned index, int shards, struct node_summary *out)
{
    struct line *line = &ledger->lines[index];
    char name[16];

    snprintf(name, sizeof name, "%02x", index);
    mutex_lock(&ledger->lock);
    if (shards >= 0)
        check_stamp(ledger, line, shards, name);
    else
        note_gone(ledger, line);

    if (line->tampered)
        out->contents[index] = NODE_CONTENTS_TAMPERED;
    else if (shards < 0)
        out->contents[index] = NODE_CONTENTS_NONE;
    else
        out->contents[index] = line->stamp ? NODE_CONTENTS_KNOWN : NODE_CONTENTS_UNKNOWN;
    out->digest[index] = line->stamp ? line->digest : 0;
    mutex_unlock(&ledger->lock);
}

bool ledger_is_loaded(struct ledger *ledger)
{
    mutex_lock(&ledger->lock);
    bool loaded = ledger->loaded;
    mutex_unlock(&ledger->lock);
    return loaded;
}

static uint32_t sum_of(const uint8_t stored[LEDGER_BYTES])
{
    return crc32c(0, stored + LINES_AT, LEDGER_BYTES - LINES_AT);
}

void ledger_load(struct ledger *ledger, const uint8_t stored[LEDGER_BYTES])
{
    bool sound =
        memcmp(stored, MAGIC, SUM_AT) == 0 && bytes_load(stored + SUM_AT, 8) == sum_of(stored);
    struct reader in = {stored + LINES_AT, LEDGER_BYTES - LINES_AT, false};

    mutex_lock(&ledger->lock);
    for (unsigned i = 0; i < NODE_SHARD_DIRECTORIES && sound && !ledger->loaded; i++) {
        struct line *line = &ledger->lines[i];
        uint64_t stamp = read_uint(&in, 8), digest = read_uint(&in, 8);

        if (!line->stamp && !line->changes) {
            line->stamp = stamp;
            line->digest = digest;
        }
    }
    ledger->loaded = true;
    mutex_unlock(&ledger->lock);
}

bool ledger_encode(struct ledger *ledger, uint8_t stored[LEDGER_BYTES])
{
    mutex_lock(&ledger->lock);
    bool unsaved = ledger->unsaved;
    ledger->unsaved = false;
    for (size_t i = 0; i < NODE_SHARD_DIRECTORIES; i++) {
        const struct line *line = &ledger->lines[i];

        /* In the middle of our changes, the stamp is older than the digest. */
        bytes_store(stored + LINES_AT + 16 * i, line->changing ? 0 : line->stamp, 8);
        bytes_store(stored + LINES_AT + 16 * i + 8, line->digest, 8);
    }
    mutex_unlock(&ledger->lock);
    memcpy(stored, MAGIC, SUM_AT);
    bytes_store(stored + SUM_AT, sum_of(stored), 8);
    return unsaved;
}
