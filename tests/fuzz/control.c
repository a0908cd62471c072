/* What the daemon and the commands read from the control socket. */
#include "tests/fuzz/fuzz.h"

#include "fs/control/message.h"

#include <stdlib.h>
#include <string.h>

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
                        .count = counts[kind],
                        .locations = {"/disk/a", "s3://bucket/b"}},
        });
}

static void seed_reply(void)
{
    char *lost[] = {"/a", "/b/c"};
    struct message result = {.type = MESSAGE_RESULT, .err = -5};

    seed(&(struct message){.type = MESSAGE_HELLO, .text = "/mnt", .version = MESSAGE_VERSION});
    seed(&(struct message){.type = MESSAGE_LINE, .text = "a line"});
    seed(&(struct message){.type = MESSAGE_PROGRESS, .text = "repair", .done = 1, .total = 2});
    seed(&result);
    result.result.status.node_count = 1;
    result.result.status.nodes[0] = (struct heal_node_status){.path = "/disk/a", .why = "gone"};
    result.result.status.lost_files = (struct heal_paths){lost, COUNT_OF(lost)};
    result.result.findings.lost_files = result.result.status.lost_files;
    seed(&result);
}

const struct target control_targets[] = {
    {"request", run_command, seed_command},
    {"reply", run_reply, seed_reply},
    {0},
};
