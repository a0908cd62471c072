/* Encoding and decoding the control socket's messages.
 *
 * Each walk_ function writes its fields when encoding, and fills them in when decoding. After bad
 * input the walk goes on with zeros, and message_decode looks at `in.bad` once, at the end. One
 * walk over a message's fields serves both directions, so the two cannot drift apart. */
#include "fs/control/message.h"

#include "fs/base/util.h"
#include "fs/format/frame.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

enum {
    NUMBER_BYTES = 8,
    MAX_ERRNO = 4095,
};

struct wire {
    struct writer *out; /* NULL when decoding. */
    struct reader in;
};

/* Returns what the field holds afterwards, which is never above `most` when decoding. */
static uint64_t walk_number(struct wire *wire, uint64_t value, uint64_t most)
{
    if (wire->out) {
        write_uint(wire->out, value, NUMBER_BYTES);
        return value;
    }
    value = read_uint(&wire->in, NUMBER_BYTES);
    if (value > most)
        wire->in.bad = true;
    return wire->in.bad ? 0 : value;
}

static void walk_u64(struct wire *wire, uint64_t *value)
{
    *value = walk_number(wire, *value, UINT64_MAX);
}

static void walk_bool(struct wire *wire, bool *value)
{
    *value = walk_number(wire, *value ? 1 : 0, 1) == 1;
}

static void walk_unsigned(struct wire *wire, unsigned *value, unsigned most)
{
    *value = (unsigned)walk_number(wire, *value, most);
}

/* NULL is encoded as an empty text. Decoding always allocates it, even from bad input, so the rest
 * of the walk can read it. */
static void walk_text(struct wire *wire, char **text)
{
    size_t len = walk_number(wire, *text ? strlen(*text) : 0, wire->in.left);

    if (wire->out) {
        write_bytes(wire->out, *text, len);
        return;
    }
    const uint8_t *at = read_bytes(&wire->in, len);
    *text = mem_zalloc(len + 1, 1);
    if (at && !memchr(at, 0, len))
        memcpy(*text, at, len);
    else
        wire->in.bad = true;
}

/* A text that lies in an array. It is decoded into one of its own, and copied if it fits. */
static void walk_chars(struct wire *wire, char *array, size_t size)
{
    char *text = wire->out ? array : NULL;

    walk_text(wire, &text);
    if (wire->out)
        return;
    size_t len = strlen(text);
    if (len < size)
        memcpy(array, text, len + 1);
    else
        wire->in.bad = true;
    free(text);
}

static void walk_settings(struct wire *wire, struct settings *settings)
{
    for (enum setting_key key = 0; key < SETTING_KEYS; key++)
        walk_chars(wire, settings->values[key], sizeof settings->values[key]);
}

static void walk_keys(struct wire *wire, struct volume_slots *keys)
{
    walk_u64(wire, &keys->volume);
    if (wire->out)
        key_slots_write(wire->out, &keys->key_slots);
    else
        key_slots_read(&wire->in, &keys->key_slots);
}

static void walk_key_change(struct wire *wire, struct key_change *change)
{
    if (wire->out)
        key_change_write(wire->out, change);
    else
        key_change_read(&wire->in, change);
}

static void walk_shape(struct wire *wire, struct store_shape *shape)
{
    walk_chars(wire, shape->code, sizeof shape->code);
    walk_unsigned(wire, &shape->k, UINT_MAX);
    walk_unsigned(wire, &shape->r, UINT_MAX);
    walk_unsigned(wire, &shape->alpha, UINT_MAX);
}

static void walk_paths(struct wire *wire, struct heal_paths *list)
{
    /* Each path takes at least the bytes of its length, which bounds what a false count can make us
     * allocate. */
    list->count = walk_number(wire, list->count, wire->in.left / NUMBER_BYTES);
    if (!wire->out && list->count)
        list->paths = mem_zalloc(list->count, sizeof *list->paths);
    for (size_t i = 0; i < list->count; i++)
        walk_text(wire, &list->paths[i]);
}

static void walk_changes(struct wire *wire, struct batch *batch)
{
    /* As in walk_paths. Each change takes at least two numbers. */
    batch->count = walk_number(wire, batch->count, wire->in.left / NUMBER_BYTES / 2);
    if (!wire->out && batch->count)
        batch->changes = mem_zalloc(batch->count, sizeof *batch->changes);
    for (size_t i = 0; i < batch->count; i++) {
        struct batch_change *one = &batch->changes[i];

        one->change = (enum snapshot_change)walk_number(wire, one->change, SNAPSHOT_MODIFIED);
        walk_text(wire, &one->path);
        if (one->change == SNAPSHOT_RENAMED)
            walk_text(wire, &one->old_path);
    }
}

static void walk_bytes(struct wire *wire, struct message *message)
{
    size_t count = walk_number(wire, message->byte_count, wire->in.left);

    if (wire->out) {
        write_bytes(wire->out, message->bytes, count);
        return;
    }
    const uint8_t *at = read_bytes(&wire->in, count);
    if (at && count > 0) {
        message->bytes = memcpy(mem_resize(NULL, count, 1), at, count);
        message->byte_count = count;
    }
}

static void walk_snapshot(struct wire *wire, struct snapshot_info *snapshot)
{
    struct meta_snapshot *row = &snapshot->row;

    walk_chars(wire, row->name, sizeof row->name);
    for (size_t at = 0; at < sizeof row->id; at += NUMBER_BYTES) {
        uint64_t part = walk_number(wire, bytes_load(row->id + at, NUMBER_BYTES), UINT64_MAX);
        bytes_store(row->id + at, part, NUMBER_BYTES);
    }
    row->created = (int64_t)walk_number(wire, (uint64_t)row->created, UINT64_MAX);
    walk_u64(wire, &snapshot->unique_bytes);
}

static void walk_snapshots(struct wire *wire, struct result *result)
{
    /* As in walk_paths. Each snapshot takes at least five numbers. */
    result->snapshot_count =
        walk_number(wire, result->snapshot_count, wire->in.left / NUMBER_BYTES / 5);
    if (!wire->out && result->snapshot_count)
        result->snapshots = mem_zalloc(result->snapshot_count, sizeof *result->snapshots);
    for (size_t i = 0; i < result->snapshot_count; i++)
        walk_snapshot(wire, &result->snapshots[i]);
}

static void walk_repair(struct wire *wire, struct heal_repair_counts *counts)
{
    walk_u64(wire, &counts->pending_shards);
    walk_u64(wire, &counts->rebuilt_bytes);
    walk_u64(wire, &counts->read_bytes);
    walk_u64(wire, &counts->rs_read_bytes);
}

static void walk_node(struct wire *wire, struct heal_node_status *node)
{
    walk_text(wire, &node->path);
    walk_text(wire, &node->why);
    node->state = (enum heal_node_state)walk_number(wire, node->state, HEAL_NODE_STATE_FAULTY);
    walk_bool(wire, &node->blank);
    walk_u64(wire, &node->used_bytes);
    walk_u64(wire, &node->free_bytes);
    walk_u64(wire, &node->io_errors);
    walk_u64(wire, &node->checksum_errors);
    walk_u64(wire, &node->requests);
    walk_u64(wire, &node->read_bytes);
    walk_u64(wire, &node->written_bytes);
}

static void walk_status(struct wire *wire, struct heal_status *status)
{
    status->state = (enum heal_state)walk_number(wire, status->state, HEAL_FAILED);
    walk_bool(wire, &status->writable);
    walk_shape(wire, &status->shape);
    walk_unsigned(wire, &status->code_tolerance, UINT_MAX);
    walk_unsigned(wire, &status->tolerance, UINT_MAX);
    walk_u64(wire, &status->shard_bytes);
    walk_u64(wire, &status->segments);
    walk_u64(wire, &status->segments_to_move);
    walk_u64(wire, &status->space.total);
    walk_u64(wire, &status->space.available);
    walk_repair(wire, &status->repair);
    walk_paths(wire, &status->lost_files);
    walk_unsigned(wire, &status->node_count, STORE_MAX_NODES);
    for (unsigned i = 0; i < status->node_count; i++)
        walk_node(wire, &status->nodes[i]);
}

static void walk_result(struct wire *wire, struct result *result)
{
    walk_status(wire, &result->status);
    walk_repair(wire, &result->repair);
    walk_u64(wire, &result->findings.errors_found);
    walk_u64(wire, &result->findings.errors_fixed);
    walk_paths(wire, &result->findings.lost_files);
}

/* What version 2 has added to a result. */
static void walk_troubles(struct wire *wire, struct heal_status *status)
{
    walk_text(wire, &status->trouble);
    walk_u64(wire, &status->unverified_shards);
    walk_u64(wire, &status->uncertain_segments);
    walk_u64(wire, &status->segments_stuck);
    for (unsigned i = 0; i < status->node_count; i++) {
        struct heal_node_status *node = &status->nodes[i];

        node->cause = (enum heal_node_cause)walk_number(wire, node->cause, HEAL_CAUSE_COUNT - 1);
        walk_bool(wire, &node->verified);
        walk_u64(wire, &node->drive);
    }
}

/* What version 3 has added to a result. */
static void walk_format2(struct wire *wire, struct result *result)
{
    struct heal_status *status = &result->status;

    walk_unsigned(wire, &status->format, UINT_MAX);
    walk_u64(wire, &status->lost_files.unlisted);
    walk_unsigned(wire, &status->journal_on_data_nodes, UINT_MAX);
    for (unsigned i = 0; i < status->node_count; i++)
        walk_bool(wire, &status->nodes[i].journal_only);
    walk_settings(wire, &status->settings);
    walk_bool(wire, &status->has_usage);
    walk_u64(wire, &status->usage.data_bytes);
    walk_u64(wire, &status->usage.stored_bytes);
    walk_u64(wire, &status->usage.snapshot_bytes);
    walk_bool(wire, &status->usage.pending);
    walk_u64(wire, &status->snapshots);
    walk_snapshots(wire, result);
    walk_chars(wire, status->resume_token, sizeof status->resume_token);
    walk_keys(wire, &status->keys);
}

/* Earlier daemons serve no other format, and so no journal node. */
static void assume_format1(struct heal_status *status)
{
    status->format = FORMAT_1;
    status->journal_on_data_nodes = status->shape.r + 1;
    settings_init(&status->settings);
}

/* command_run takes the locations without counting them. A relative path is refused because the
 * daemon's working directory is not the client's. */
static bool has_right_locations(const struct command *command)
{
    for (unsigned i = 0; i < command->count; i++)
        if (command->locations[i][0] != '/' && !strstr(command->locations[i], "://"))
            return false;

    switch (command->kind) {
    case COMMAND_NODE_ADD:
    case COMMAND_NODE_ADD_JOURNAL:
        return command->count >= 1;
    case COMMAND_NODE_REPLACE:
        return command->count == 2;
    case COMMAND_NODE_REMOVE:
    case COMMAND_NODE_CLEAR:
    case COMMAND_NODE_OFFLINE:
    case COMMAND_NODE_ONLINE:
        return command->count == 1;
    default:
        return command->count == 0;
    }
}

static bool names_snapshot(const struct command *command)
{
    return command->kind == COMMAND_SNAPSHOT_CREATE || command->kind == COMMAND_SNAPSHOT_DELETE ||
           command->kind == COMMAND_SNAPSHOT_DIFF || command->kind == COMMAND_SNAPSHOT_RESTORE ||
           command->kind == COMMAND_SEND;
}

static void walk_command(struct wire *wire, struct command *command)
{
    command->kind = (enum command_kind)walk_number(wire, command->kind, COMMAND_KINDS - 1);
    walk_shape(wire, &command->shape);
    /* Only these kinds have the fields, so the others keep the layout that version 1 reads. */
    if (command->kind == COMMAND_NODE_OFFLINE || command->kind == COMMAND_SNAPSHOT_RESTORE)
        walk_bool(wire, &command->force);
    if (command->kind == COMMAND_RECODE_SHARD_SIZE || command->kind == COMMAND_RECOMPRESS)
        walk_u64(wire, &command->shard_bytes);
    if (command->kind == COMMAND_SET)
        walk_settings(wire, &command->settings);
    if (names_snapshot(command))
        walk_chars(wire, command->snapshot, sizeof command->snapshot);
    if (command->kind == COMMAND_SNAPSHOT_DIFF)
        walk_chars(wire, command->new_snapshot, sizeof command->new_snapshot);
    if (command->kind == COMMAND_SEND) {
        walk_chars(wire, command->from_snapshot, sizeof command->from_snapshot);
        walk_chars(wire, command->token, sizeof command->token);
    }
    if (command->kind == COMMAND_KEY)
        walk_key_change(wire, &command->key_change);
    walk_unsigned(wire, &command->count, STORE_MAX_NODES);
    for (unsigned i = 0; i < command->count; i++)
        walk_text(wire, &command->locations[i]);
    if (!wire->out && !has_right_locations(command))
        wire->in.bad = true;
}

static void walk(struct wire *wire, struct message *message)
{
    switch (message->type) {
    case MESSAGE_HELLO:
        walk_unsigned(wire, &message->version, UINT_MAX);
        message->phase = (enum message_phase)walk_number(wire, message->phase, MESSAGE_DENIED);
        walk_text(wire, &message->text);
        break;
    case MESSAGE_COMMAND:
        walk_command(wire, &message->command);
        break;
    case MESSAGE_LINE:
        walk_text(wire, &message->text);
        break;
    case MESSAGE_PATHS:
        walk_paths(wire, &message->paths);
        break;
    case MESSAGE_CHANGES:
        walk_changes(wire, &message->changes);
        break;
    case MESSAGE_BYTES:
        walk_bytes(wire, message);
        break;
    case MESSAGE_PROGRESS:
        walk_text(wire, &message->text);
        walk_u64(wire, &message->done);
        walk_u64(wire, &message->total);
        break;
    case MESSAGE_RESULT_1:
    case MESSAGE_RESULT_2:
    case MESSAGE_RESULT:
        message->err = -(int)walk_number(wire, (unsigned)-message->err, MAX_ERRNO);
        walk_result(wire, &message->result);
        if (message->type != MESSAGE_RESULT_1)
            walk_troubles(wire, &message->result.status);
        if (message->type == MESSAGE_RESULT)
            walk_format2(wire, &message->result);
        else
            assume_format1(&message->result.status);
        break;
    default:
        wire->in.bad = true;
    }
}

void message_encode(const struct message *message, struct writer *out)
{
    struct wire wire = {.out = out};
    struct message copy = *message; /* The walk stores each number back. */

    write_uint(out, message->type, 1);
    walk(&wire, &copy);
}

int message_decode(const uint8_t *data, size_t len, struct message *out)
{
    struct wire wire = {.in = {.data = data, .left = len}};

    memset(out, 0, sizeof *out);
    out->type = (enum message_type)read_uint(&wire.in, 1);
    walk(&wire, out);
    if (!wire.in.bad && !wire.in.left)
        return 0;
    message_free(out);
    return -EBADMSG;
}

void message_free(struct message *message)
{
    free(message->text);
    heal_paths_free(&message->paths);
    batch_free(&message->changes);
    free(message->bytes);
    command_free(&message->command);
    result_free(&message->result);
    memset(message, 0, sizeof *message);
}
