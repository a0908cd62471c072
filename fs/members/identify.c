/* Reading a location to learn whose it is. The label says so if there is one. Otherwise the names
 * of its files do, and the heads of a few of them. */
#include "fs/members/identify.h"

#include "fs/base/buf.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/record.h"
#include "fs/format/root.h"
#include "fs/members/private.h"
#include "fs/members/table.h"
#include "fs/node/node.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* Where there is no label, about this many files are read to learn which volume they are of. */
#define SAMPLES 8

int identify_label(struct node *node, struct label *out)
{
    struct slice data;

    int err = node_load(node, NODE_LABEL, BLOCK_BYTES, &data);
    if (err)
        return err;
    err = label_decode(slice_data(data), data.len, out);
    buf_unref(data.buf);
    return err;
}

int identify_root(const struct members *members, struct node *node, struct root *out)
{
    struct slice data;

    *out = (struct root){0};
    int err = node_load(node, ROOT_NAME, ROOT_BYTES_MAX, &data);
    if (err)
        return err;
    err = root_decode_with(members->key, slice_data(data), data.len, out);
    buf_unref(data.buf);
    return err;
}

int identify_slots(struct node *node, struct volume_slots *out)
{
    struct slice data;

    int err = node_load(node, ROOT_NAME, ROOT_BYTES_MAX, &data);
    if (err)
        return err;
    err = root_decode_slots(slice_data(data), data.len, out);
    buf_unref(data.buf);
    return err;
}

static bool is_data_name(const char *name)
{
    struct shard_id shard;
    uint64_t number;

    return shard_parse_name(name, &shard) || journal_parse_name(name, &number);
}

bool identify_name_is_ours(const char *name)
{
    return strcmp(name, NODE_LABEL) == 0 || strcmp(name, ROOT_NAME) == 0 || is_data_name(name);
}

/* The volume that an object names; 0 if it cannot be told. */
static uint64_t read_owner(struct node *node, const char *name)
{
    bool root = strcmp(name, ROOT_NAME) == 0;
    struct frame frame;
    struct slice data;

    if (node_load(node, name, root ? ROOT_BYTES_MAX : 64 * KIB, &data))
        return 0;
    uint64_t volume = shard_volume(slice_data(data), data.len);
    if (frame_open(root ? FRAME_ROOT : FRAME_RECORD, slice_data(data), data.len, &frame) !=
        -EBADMSG)
        volume = frame.volume;
    buf_unref(data.buf);
    return volume;
}

static void note_foreign_file(struct identity *out, const char *what, const char *name)
{
    out->kind = FOUND_STRANGER;
    snprintf(out->why, sizeof out->why, "it holds %s, such as %s", what, name);
}

/* Tell from the listing of a location without a label whether it is empty, holds what remains of a
 * node of `volume`, or holds something else, which must not be written to. */
static void identify_from_listing(struct node *node, const struct node_entry *entries, size_t count,
                                  uint64_t volume, struct identity *out)
{
    size_t data_files = 0;

    out->kind = count ? FOUND_REMAINS : FOUND_EMPTY;
    out->entries = count;
    for (size_t i = 0; i < count && out->kind == FOUND_REMAINS; i++) {
        const char *name = entries[i].name;
        bool root = strcmp(name, ROOT_NAME) == 0;
        if (is_data_name(name))
            data_files++;
        if (entries[i].err) {
            out->kind = FOUND_NOTHING;
            snprintf(out->why, sizeof out->why, "it has no label, and %s cannot be listed: %s",
                     name, strerror(-entries[i].err));
        } else if (!identify_name_is_ours(name)) {
            note_foreign_file(out, "files that are not this volume's", name);
        } else if (root || i % div_up(count, SAMPLES) == 0) {
            uint64_t owner = read_owner(node, name);
            if (root && owner && owner == volume)
                out->has_root = true;
            if (owner && owner != volume)
                note_foreign_file(out, "files of another volume", name);
        }
    }
    /* Anyone might have one file called "label" or "root". */
    if (out->kind == FOUND_REMAINS && count == 1 && !data_files && !out->has_root)
        note_foreign_file(out, "files that are not this volume's", entries[0].name);
}

/* Wait for a request, and return whether it succeeded. If not, `out` gets the cause. */
static bool await_success(struct node_io *io, struct identity *out)
{
    if (!node_wait(io))
        return true;
    snprintf(out->why, sizeof out->why, "%s", node_io_why(io));
    out->disk_failed = node_io_disk_failed(io);
    return false;
}

static void identify_contents(struct members *members, struct node *node, uint64_t until_ms,
                              struct identity *out)
{
    int err = out->probe.labelled ? identify_label(node, &out->label) : -ENOENT;
    size_t count;

    if (!err) {
        out->kind = FOUND_LABEL;
    } else if (err == -EPROTONOSUPPORT) {
        out->kind = FOUND_NEWER;
        snprintf(out->why, sizeof out->why,
                 "its format is newer than this piggyfs: install a later release");
    } else if (err == -ENOENT || err == -EBADMSG) {
        struct node_io *list = node_list_sample(node);
        out->cut_short = node_wait_unless(list, &members->stopping, until_ms) == -ECANCELED;
        if (await_success(list, out)) {
            node_io_sort_entries(list);
            const struct node_entry *entries = node_io_entries(list, &count);
            identify_from_listing(node, entries, count, members->volume, out);
            out->entries += node_io_len(list);
        }
        node_io_free(list);
    } else {
        snprintf(out->why, sizeof out->why, "its label cannot be read: %s", strerror(-err));
        out->disk_failed = err == -EIO;
    }
}

void identify_location(struct members *members, struct node *node, struct node_io *probe,
                       uint64_t until_ms, struct identity *out)
{
    *out = (struct identity){.kind = FOUND_NOTHING};
    bool probed = await_success(probe, out);
    if (probed)
        out->probe = *node_io_probe(probe);
    node_io_free(probe);
    if (probed && !out->probe.exists)
        out->kind = FOUND_EMPTY;
    if (!out->probe.exists)
        return;

    struct node_io *attach = node_attach(node, NODE_HOLD_NONE, false);
    if (await_success(attach, out))
        identify_contents(members, node, until_ms, out);
    node_io_free(attach);
}
