/* The stored forms of the label and the root, and the rules by which roots are compared. Every
 * member has a copy of the root, and those of members that were away are out of date, so opening a
 * volume has to tell which is the newest. docs/format.md gives the bytes and the rules. */
#include "fs/format/root.h"

#include "fs/base/buf.h"
#include "fs/base/bytes.h"
#include "fs/base/util.h"
#include "fs/crypt/cipher.h"
#include "fs/crypt/slots.h"
#include "fs/format/frame.h"
#include "fs/format/layout.h"
#include "fs/format/shape.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* In place of the mount point that a ceded member was labelled on. No location lies on it, so even
 * a release that does not know the flag never makes the member again there. */
#define NO_MOUNT_POINT "none"

#define FEATURE_ENCRYPTED 1 /* The features are those that a reader must know. */

static struct slice wrap_and_free(const char *magic, unsigned version, uint64_t volume,
                                  struct writer *body)
{
    struct slice framed = frame_wrap(magic, version, volume, body);

    free(body->data);
    return framed;
}

struct slice label_encode(struct label label)
{
    struct writer out = {0};

    write_uint(&out, label.uuid, 8);
    return wrap_and_free(FRAME_LABEL, LABEL_VERSION, label.volume, &out);
}

int label_decode(const uint8_t *data, size_t len, struct label *out)
{
    struct frame frame;

    int err = frame_open(FRAME_LABEL, data, len, &frame);
    if (err)
        return err;
    *out = (struct label){frame.volume, read_uint(&frame.body, 8)};
    return out->uuid && out->volume ? 0 : -EBADMSG;
}

void root_member_cede(struct root_member *member)
{
    member->flags |= MEMBER_LEFT_OUT;
    free(member->mount_point);
    member->mount_point = mem_printf("%s", NO_MOUNT_POINT);
}

bool root_member_is_ceded(const struct root_member *member)
{
    return (member->flags & MEMBER_LEFT_OUT) && member->mount_point &&
           strcmp(member->mount_point, NO_MOUNT_POINT) == 0;
}

/* A ceded member's uuid is stored with its bits inverted. A release that does not know the flag
 * then takes the original's node for one that was removed, and leaves it alone. */
static uint64_t invert_if_ceded(const struct root_member *member, uint64_t uuid)
{
    return root_member_is_ceded(member) ? ~uuid : uuid;
}

static void write_members(struct writer *out, const struct root *root)
{
    write_uint(out, root_members(root), 8);
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
        const struct root_member *member = &root->members[slot];
        if (!member->uuid)
            continue;
        write_uint(out, invert_if_ceded(member, member->uuid), 8);
        write_uint(out, member->flags, 4);
        write_uint(out, member->successor, 8);
        write_text(out, member->location);
        write_text(out, member->mount_point);
    }
}

/* Every member has the same root, so it has no place. */
static struct frame_encryption encryption_of_root(const struct master_key *key, size_t clear_len)
{
    return (struct frame_encryption){key, {.kind = CIPHER_ROOT}, clear_len};
}

struct slice root_encode(const struct root *root)
{
    struct writer out = {0};

    assert((root->key != NULL) == (root->key_slots.used != 0));
    write_uint(&out, root->key ? FEATURE_ENCRYPTED : 0, 8);
    if (root->key)
        key_slots_write(&out, &root->key_slots);
    size_t clear_len = out.len;

    write_uint(&out, root->generation, 8);
    shape_write(&out, &root->shape);
    write_uint(&out, root->shard_bytes, 8);
    write_members(&out, root);

    write_uint(&out, root->settled, 4);
    write_uint(&out, root->epoch_count, 4);
    for (size_t i = 0; i < root->epoch_count; i++) {
        write_uint(&out, root->epochs[i].counter, 4);
        write_uint(&out, root->epochs[i].id, 8);
        write_uint(&out, root->epochs[i].first_seq, 8);
    }
    write_uint(&out, root->abandoned_count, 4);
    for (size_t i = 0; i < root->abandoned_count; i++)
        write_uint(&out, root->abandoned[i], 8);

    write_uint(&out, root->checkpoint_seq, 8);
    write_uint(&out, root->checkpoint_count, 4);
    for (size_t i = 0; i < root->checkpoint_count; i++)
        segment_write_to(&out, &root->checkpoint[i]);
    if (root->format >= FORMAT_2)
        write_uint(&out, root->checkpoint_format, 4);
    if (!root->key)
        return wrap_and_free(FRAME_ROOT, root->format, root->volume, &out);

    struct slice framed = frame_wrap_encrypted(FRAME_ROOT, root->format, root->volume, &out,
                                               encryption_of_root(root->key, clear_len));
    free(out.data);
    return framed;
}

static char *read_path(struct reader *in)
{
    char text[PATH_MAX];

    read_text(in, text, sizeof text);
    return mem_printf("%s", text);
}

static void read_members(struct reader *in, struct root *root)
{
    uint64_t slots = read_uint(in, 8);

    for (unsigned slot = 0; slot < STORE_MAX_NODES && !in->bad; slot++) {
        struct root_member *member = &root->members[slot];
        if (!(slots & BIT(slot)))
            continue;
        uint64_t uuid = read_uint(in, 8);
        member->flags = (unsigned)read_uint(in, 4);
        member->successor = read_uint(in, 8);
        member->location = read_path(in);
        member->mount_point = read_path(in);
        uuid = invert_if_ceded(member, uuid);
        if (!uuid || root_find_uuid(root, uuid) >= 0)
            in->bad = true;
        member->uuid = uuid;
    }
    uint64_t journal_only = root_journal_members(root);
    if (!(slots & ~journal_only) || (journal_only && root->format < FORMAT_2))
        in->bad = true;
}

static void read_history(struct reader *in, struct root *root)
{
    root->settled = (uint32_t)read_uint(in, 4);

    /* A count may be wrong, so room is made as entries are read, and not for the count. */
    uint64_t epoch_count = read_uint(in, 4);
    uint32_t last_counter = 0;
    for (uint64_t i = 0; i < epoch_count && !in->bad; i++) {
        struct epoch epoch = {.counter = (uint32_t)read_uint(in, 4)};
        epoch.id = read_uint(in, 8);
        epoch.first_seq = read_uint(in, 8);
        if (!epoch.id || !epoch.first_seq || epoch.counter >= INT32_MAX ||
            epoch.counter <= last_counter)
            in->bad = true;
        last_counter = epoch.counter;
        root->epochs = mem_grow(root->epochs, root->epoch_count, sizeof epoch);
        root->epochs[root->epoch_count++] = epoch;
    }

    uint64_t abandoned_count = read_uint(in, 4);
    for (uint64_t i = 0; i < abandoned_count && !in->bad; i++) {
        root->abandoned = mem_grow(root->abandoned, root->abandoned_count, sizeof(uint64_t));
        root->abandoned[root->abandoned_count++] = read_uint(in, 8);
    }
    if (!root->epoch_count)
        in->bad = true;
}

static void read_checkpoint(struct reader *in, struct root *root)
{
    root->checkpoint_seq = read_uint(in, 8);
    uint64_t count = read_uint(in, 4);
    for (uint64_t i = 0; i < count && !in->bad; i++) {
        root->checkpoint =
            mem_grow(root->checkpoint, root->checkpoint_count, sizeof(struct segment));
        struct segment *segment = &root->checkpoint[root->checkpoint_count++];
        segment_read_from(in, segment);

        /* A checkpoint is not compressed, which keeps frame tables out of the root. */
        if (segment->framing.has_table ||
            (root->format == FORMAT_1 && framing_is_present(&segment->framing)))
            in->bad = true;
    }

    if (root->format >= FORMAT_2)
        root->checkpoint_format = (unsigned)read_uint(in, 4);
    else if (count)
        root->checkpoint_format = FORMAT_1;

    /* Before the first checkpoint there is none of these, and after it there are all. */
    bool has_record = root->checkpoint_seq != 0;
    bool has_segments = root->checkpoint_count != 0;
    bool has_format = root->checkpoint_format != 0;
    if (has_record != has_segments || has_format != has_segments ||
        root->checkpoint_format > root->format)
        in->bad = true;
}

/* Open the frame, and read its body as far as that is never encrypted. */
static int open_root(const uint8_t *data, size_t len, struct frame *frame, struct key_slots *slots)
{
    int err = frame_open(FRAME_ROOT, data, len, frame);
    if (err)
        return err;

    uint64_t known = frame->version >= FORMAT_2 ? FEATURE_ENCRYPTED : 0;
    uint64_t features = read_uint(&frame->body, 8);
    if (features & ~known)
        return -EPROTONOSUPPORT;
    *slots = (struct key_slots){0};
    if (features & FEATURE_ENCRYPTED) {
        key_slots_read(&frame->body, slots);
        if (slots->used == 0)
            return -EBADMSG;
    }
    return frame->body.bad ? -EBADMSG : 0;
}

int root_decode_slots(const uint8_t *data, size_t len, struct volume_slots *out)
{
    struct frame frame;

    int err = open_root(data, len, &frame, &out->key_slots);
    out->volume = err ? 0 : frame.volume;
    return err;
}

/* The frame's body is plain, and has been read as far as open_root goes. */
static int decode_rest(struct frame frame, struct root *out)
{
    struct reader *in = &frame.body;

    out->format = frame.version;
    out->volume = frame.volume;
    out->generation = read_uint(in, 8);
    shape_read(in, &out->shape);
    out->shard_bytes = read_uint(in, 8);
    read_members(in, out);
    read_history(in, out);
    read_checkpoint(in, out);
    if (in->bad || in->left || !out->volume || out->shard_bytes < SHARD_BYTES_MIN ||
        out->shard_bytes > SHARD_BYTES_MAX) {
        root_free(out);
        return -EBADMSG;
    }
    return 0;
}

int root_decode_with(const struct master_key *key, const uint8_t *data, size_t len,
                     struct root *out)
{
    struct key_slots slots;
    struct frame frame;

    *out = (struct root){0};
    int err = open_root(data, len, &frame, &slots);
    if (err)
        return err;
    if (!key)
        return slots.used ? -ENOKEY : decode_rest(frame, out);
    if (!slots.used)
        return -EBADMSG;

    size_t clear_len = (size_t)(frame.body.data - data) - FRAME_HEAD_BYTES;
    uint8_t *plain = frame_decrypt(data, encryption_of_root(key, clear_len), &frame);
    if (!plain)
        return -EBADMSG;
    read_bytes(&frame.body, clear_len);
    out->key = key;
    out->key_slots = slots;
    err = decode_rest(frame, out);
    free(plain);
    return err;
}

int root_decode(const uint8_t *data, size_t len, struct root *out)
{
    return root_decode_with(NULL, data, len, out);
}

void root_free(struct root *root)
{
    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++) {
        free(root->members[slot].location);
        free(root->members[slot].mount_point);
    }
    free(root->epochs);
    free(root->abandoned);
    free(root->checkpoint);
    *root = (struct root){0};
}

uint64_t root_members_with(const struct root *root, unsigned flag)
{
    uint64_t set = 0;

    for (unsigned slot = 0; slot < STORE_MAX_NODES; slot++)
        if (root->members[slot].uuid && (root->members[slot].flags & flag) == flag)
            set |= BIT(slot);
    return set;
}

uint64_t root_members(const struct root *root)
{
    return root_members_with(root, 0);
}

uint64_t root_journal_members(const struct root *root)
{
    return root_members_with(root, MEMBER_JOURNAL_ONLY);
}

uint64_t root_bypassed(const struct root *root)
{
    return root_members_with(root, MEMBER_JOURNAL_ONLY | MEMBER_BYPASSED);
}

int root_find_uuid(const struct root *root, uint64_t uuid)
{
    for (int slot = 0; uuid && slot < STORE_MAX_NODES; slot++)
        if (root->members[slot].uuid == uuid)
            return slot;
    return -1;
}

int root_find_location(const struct root *root, const char *location)
{
    for (int slot = 0; slot < STORE_MAX_NODES; slot++)
        if (root->members[slot].uuid && strcmp(root->members[slot].location, location) == 0)
            return slot;
    return -1;
}

const struct epoch *root_tip(const struct root *root)
{
    return &root->epochs[root->epoch_count - 1];
}

void root_add_epoch(struct root *root, struct epoch epoch)
{
    size_t drop = 0;

    /* An epoch can be forgotten once none of its records is kept. */
    while (root->epoch_count - drop >= ROOT_EPOCHS_KEPT &&
           root->epochs[drop + 1].first_seq <= root->checkpoint_seq)
        drop++;
    root->epoch_count -= drop;
    root->epochs = mem_resize(root->epochs, root->epoch_count + drop + 1, sizeof epoch);
    memmove(root->epochs, root->epochs + drop, root->epoch_count * sizeof epoch);
    root->epochs[root->epoch_count++] = epoch;
}

/* Going back from the last epoch, we must come to the record's own before one that voids it. */
bool root_covers(const struct root *root, uint64_t epoch_id, uint64_t seq)
{
    for (size_t i = root->epoch_count; i-- > 0;) {
        if (root->epochs[i].id == epoch_id)
            return true;
        if (seq >= root->epochs[i].first_seq)
            return false;
    }
    return false;
}

/* The newest epoch that may have records. */
static const struct epoch *settled_tip(const struct root *root)
{
    size_t i = root->epoch_count - 1;

    while (i > 0 && root->epochs[i].counter > root->settled)
        i--;
    return &root->epochs[i];
}

/* Whether the epoch is in the root's history. One that is older than all that the root still lists
 * cannot be checked, and is taken to be. */
static bool descends_from(const struct root *root, const struct epoch *epoch)
{
    for (size_t i = 0; i < root->epoch_count; i++)
        if (root->epochs[i].id == epoch->id)
            return true;
    return epoch->counter < root->epochs[0].counter;
}

bool root_is_level_with(const struct root *root, const struct root *other)
{
    return descends_from(root, settled_tip(other));
}

void root_abandon(struct root *root, const struct root *loser)
{
    for (size_t i = 0; i < loser->epoch_count; i++) {
        if (descends_from(root, &loser->epochs[i]))
            continue;
        root->abandoned = mem_resize(root->abandoned, root->abandoned_count + 1, sizeof(uint64_t));
        root->abandoned[root->abandoned_count++] = loser->epochs[i].id;
    }
}

/* Whether nothing that `other` may have recorded is unknown to `root`. */
static bool supersedes(const struct root *root, const struct root *other)
{
    const struct epoch *epoch = settled_tip(other);

    for (size_t i = 0; i < root->abandoned_count; i++)
        if (root->abandoned[i] == epoch->id)
            return true;
    return descends_from(root, epoch);
}

static enum root_order compare_numbers(uint64_t a, uint64_t b)
{
    if (a == b)
        return ROOT_SAME;
    return a < b ? ROOT_OLDER : ROOT_NEWER;
}

enum root_order root_compare(const struct root *a, const struct root *b)
{
    const struct epoch *tip_a = root_tip(a), *tip_b = root_tip(b);
    bool a_may_win = supersedes(a, b), b_may_win = supersedes(b, a);

    if (tip_a->id == tip_b->id)
        return compare_numbers(a->generation, b->generation);
    if (a_may_win != b_may_win)
        return a_may_win ? ROOT_NEWER : ROOT_OLDER;
    if (!a_may_win)
        return ROOT_DIVERGED;

    /* Each knows all that the other may have recorded, so they differ only in epochs that were
     * proposed. Either would do, as long as everybody chooses the same. */
    if (tip_a->counter != tip_b->counter)
        return compare_numbers(tip_a->counter, tip_b->counter);
    return compare_numbers(tip_a->id, tip_b->id);
}
