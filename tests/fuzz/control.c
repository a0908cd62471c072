/* What the daemon and the commands read from the control socket. */
#include "tests/fuzz/fuzz.h"

#include "fs/control/message.h"

#include <stdlib.h>
#include <string.h>

/* The daemon parses these next. A value that it takes must be stored in a form that it takes again,
 * and a name must be fit for a directory. */
static void check_values(const struct command *command)
{
    char stored[SETTING_VALUE_BYTES], again[SETTING_VALUE_BYTES];

    for (enum setting_key key = 0; key < SETTING_KEYS; key++)
        if (!setting_parse(key, command->settings.values[key], stored))
            REQUIRE(!setting_parse(key, stored, again) && strcmp(stored, again) == 0);
    if (!command_name_fault(command->kind, command->snapshot))
        REQUIRE(command->snapshot[0] && command->snapshot[0] != '.' &&
                !strchr(command->snapshot, '/'));
}

static void run_message(const uint8_t *data, size_t len)
{
    struct message message;
    struct writer again = {0};

    if (message_decode(data, len, &message))
        return;
    message_encode(&message, &again);
    REQUIRE(again.len == len && memcmp(again.data, data, len) == 0);
    if (message.type == MESSAGE_COMMAND && message.command.kind == COMMAND_NODE_REPLACE)
        REQUIRE(*message.command.locations[0] && *message.command.locations[1]);
    for (size_t i = 0; i < message.changes.count; i++) {
        const struct batch_change *one = &message.changes.changes[i];

        REQUIRE(one->change <= SNAPSHOT_MODIFIED && one->path);
        REQUIRE((one->old_path != NULL) == (one->change == SNAPSHOT_RENAMED));
    }
    if (message.type == MESSAGE_COMMAND)
        check_values(&message.command);
    free(again.data);
    message_free(&message);
}

static void run_command(const uint8_t *data, size_t len)
{
    if (len && data[0] == MESSAGE_COMMAND)
        run_message(data, len);
}

static void run_reply(const uint8_t *data, size_t len)
{
    if (!len || data[0] != MESSAGE_COMMAND)
        run_message(data, len);
}

static void seed(const struct message *message)
{
    struct writer out = {0};

    message_encode(message, &out);
    fuzz_seed_written(&out);
}

static void seed_command(void)
{
    static const unsigned counts[COMMAND_KINDS] = {
        [COMMAND_NODE_ADD] = 2,        [COMMAND_NODE_OFFLINE] = 1, [COMMAND_NODE_ONLINE] = 1,
        [COMMAND_NODE_REMOVE] = 1,     [COMMAND_NODE_REPLACE] = 2, [COMMAND_NODE_CLEAR] = 1,
        [COMMAND_NODE_ADD_JOURNAL] = 2};

    for (enum command_kind kind = 0; kind < COMMAND_KINDS; kind++)
        seed(&(struct message){
            .type = MESSAGE_COMMAND,
            .command = {.kind = kind,
                        .shape = {"rs", 4, 2, 1},
                        .key_change.slot.stretching.cost = {3, 1024},
                        .count = counts[kind],
                        .locations = {"/disk/a", "s3://bucket/b"},
                        .settings.values[SETTING_SNAPSHOTS] = "1h:24,1d:30",
                        .snapshot = "monday",
                        .new_snapshot = "auto-2026.01.02-03.04.05"},
        });
}

static void seed_reply(void)
{
    char *lost[] = {"/a", "/b/c"};
    struct batch_change changes[] = {{SNAPSHOT_RENAMED, "/b", "/a"}, {SNAPSHOT_ADDED, "/c", NULL}};
    struct snapshot_info snapshot = {
        .row = {.name = "monday", .id = {1, 2}, .created = 1700000000}};
    struct message result = {.type = MESSAGE_RESULT, .err = -5};

    seed(&(struct message){.type = MESSAGE_HELLO, .text = "/mnt", .version = MESSAGE_VERSION});
    seed(&(struct message){.type = MESSAGE_LINE, .text = "a line"});
    seed(&(struct message){.type = MESSAGE_PROGRESS, .text = "repair", .done = 1, .total = 2});
    seed(&(struct message){.type = MESSAGE_CHANGES, .changes = {changes, COUNT_OF(changes), 0}});
    seed(&result);
    result.result.status.keys.key_slots = (struct key_slots){1, {{.stretching.cost = {3, 1024}}}};
    result.result.status.node_count = 1;
    result.result.status.nodes[0] = (struct heal_node_status){.path = "/disk/a", .why = "gone"};
    result.result.status.lost_files = (struct heal_paths){lost, COUNT_OF(lost)};
    result.result.findings.lost_files = result.result.status.lost_files;
    result.result.snapshots = &snapshot;
    result.result.snapshot_count = 1;
    settings_init(&result.result.status.settings);
    seed(&result);
}

const struct target control_targets[] = {
    {"request", run_command, seed_command},
    {"reply", run_reply, seed_reply},
    {0},
};
