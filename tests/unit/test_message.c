/* The control socket's messages, and the mount options. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/control/message.h"
#include "tools/cli.h"
#include "tools/mount_options.h"
#include "tools/progress.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

static char *lost[] = {"/a", "/b\xff"};

static struct batch_change changes[] = {{SNAPSHOT_RENAMED, "/b", "/a"},
                                        {SNAPSHOT_ADDED, "/c", NULL}};
static struct snapshot_info snapshot = {
    .row = {.name = "a", .id = {1, [15] = 0xff}, .created = -5}};

static const struct message samples[] = {
    {MESSAGE_CHANGES, .changes = {changes, COUNT_OF(changes), 0}},
    {MESSAGE_COMMAND, .command = {COMMAND_SNAPSHOT_DIFF, .snapshot = "a", .new_snapshot = "b"}},
    {MESSAGE_COMMAND, .command = {COMMAND_SET, .settings.values[SETTING_SNAPSHOTS] = "1h:2"}},
    {MESSAGE_HELLO, .text = "/mnt", .version = MESSAGE_VERSION, .phase = MESSAGE_CLOSING},
    {MESSAGE_PROGRESS, .text = "repairing", .done = 1, .total = UINT64_MAX},
    {MESSAGE_COMMAND, .command = {COMMAND_RECODE, .shape = {"clay", 6, 3, 27}}},
    {MESSAGE_COMMAND,
     .command = {COMMAND_NODE_REPLACE, .count = 2, .locations = {"/old", "s3://new/x"}}},
    {MESSAGE_RESULT, .err = -EIO,
     .result = {.status = {.state = HEAL_FAILED,
                           .format = 2,
                           .lost_files = {lost, 2},
                           .node_count = 1,
                           .nodes = {{"/n", "gone", HEAL_NODE_STATE_MISSING, .written_bytes = 7}}},
                .findings = {3, 2, {lost, 1}},
                .snapshots = &snapshot,
                .snapshot_count = 1}},
};

/* Whatever is accepted must encode to the very same bytes. */
static int decode(const uint8_t *data, size_t len)
{
    struct writer again = {0};
    struct message message;

    int err = message_decode(data, len, &message);
    if (!err) {
        message_encode(&message, &again);
        assert_int_equal(again.len, len);
        assert_memory_equal(again.data, data, len);
    }
    message_free(&message);
    free(again.data);
    return err;
}

static void test_a_result_arrives_whole(void **state)
{
    struct writer wire = {0};
    struct message got;

    (void)state;
    message_encode(&samples[COUNT_OF(samples) - 1], &wire);
    assert_int_equal(message_decode(wire.data, wire.len, &got), 0);
    assert_int_equal(got.err, -EIO);
    assert_int_equal(got.result.status.state, HEAL_FAILED);
    assert_int_equal(got.result.status.format, 2);
    assert_string_equal(got.result.status.lost_files.paths[1], "/b\xff");
    assert_string_equal(got.result.status.nodes[0].why, "gone");
    assert_int_equal(got.result.status.nodes[0].written_bytes, 7);
    assert_int_equal(got.result.findings.errors_fixed, 2);
    assert_int_equal(got.result.snapshot_count, 1);
    assert_memory_equal(got.result.snapshots[0].row.id, snapshot.row.id, sizeof snapshot.row.id);
    assert_true(got.result.snapshots[0].row.created == -5);
    message_free(&got);
    free(wire.data);
}

static void test_a_result_of_the_first_version_is_understood(void **state)
{
    struct message sent = {.type = MESSAGE_RESULT_1, .result.status.tolerance = 2}, got;
    struct writer wire = {0};

    (void)state;
    message_encode(&sent, &wire);
    assert_int_equal(wire.data[0], 4);
    assert_int_equal(wire.len, 1 + 27 * 8); /* As that version sends it, with no node. */
    assert_int_equal(message_decode(wire.data, wire.len, &got), 0);
    assert_int_equal(got.result.status.tolerance, 2);
    assert_int_equal(got.result.status.format, 1);
    assert_string_equal(got.result.status.settings.values[SETTING_SNAPSHOTS], "off");
    assert_false(got.result.status.has_usage);
    message_free(&got);
    free(wire.data);
}

static void test_no_cut_or_flipped_message_is_misread(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct writer wire = {0};

        message_encode(&samples[i], &wire);
        assert_int_equal(decode(wire.data, wire.len), 0);
        for (size_t at = 0; at < wire.len; at++) {
            assert_int_equal(decode(wire.data, at), -EBADMSG);
            wire.data[at] ^= 0x41;
            (void)decode(wire.data, wire.len);
            wire.data[at] ^= 0x41;
        }
        write_uint(&wire, 0, 1);
        assert_int_equal(decode(wire.data, wire.len), -EBADMSG);
        free(wire.data);
    }
}

static void test_a_command_must_have_its_locations(void **state)
{
    static const struct command wrong[] = {
        {.kind = COMMAND_NODE_ADD},
        {.kind = COMMAND_NODE_REMOVE},
        {COMMAND_NODE_REPLACE, .count = 1, .locations = {"/a"}},
        {COMMAND_NODE_CLEAR, .count = 1, .locations = {"relative"}},
        {COMMAND_STATUS, .count = 1, .locations = {"/a"}},
        {.kind = COMMAND_KINDS},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        struct writer wire = {0};

        message_encode(&(struct message){MESSAGE_COMMAND, .command = wrong[i]}, &wire);
        assert_int_equal(decode(wire.data, wire.len), -EBADMSG);
        free(wire.data);
    }
}

static void test_mount_options_are_sorted_out(void **state)
{
    char list[] = "ro,defaults,,x-systemd.after=/a,noexec,rw,relatime,repair_rate=2M,deadline=3,"
                  "context=\"u:r:t:s0:c1,c2\",allow_other,user=me,norepair";
    struct daemon_options got = {0};

    (void)state;
    assert_int_equal(mount_options_parse(list, false, &got), CLI_RUN);
    assert_string_equal(got.session.kernel, "noexec,context=\"u:r:t:s0:c1\\,c2\",allow_other");
    assert_true(got.session.atime && got.session.for_others && got.heal.norepair);
    assert_false(got.session.read_only);
    assert_int_equal(got.heal.repair_rate, 2 * MIB);
    assert_int_equal(got.heal.spare_after_s, 900);
    assert_int_equal(got.deadline_ms, 3000);

    log_set_sink(LOG_TO_NOWHERE);
    assert_int_equal(mount_options_parse((char[]){"nonsense"}, true, &got), CLI_RUN);
    assert_int_equal(mount_options_parse((char[]){"nonsense"}, false, &got), CLI_USAGE);
    assert_int_equal(mount_options_parse((char[]){"comment=\"a"}, true, &got), CLI_USAGE);
    mount_options_free(&got);
}

static void test_the_time_left_follows_the_pace_so_far(void **state)
{
    (void)state;
    assert_int_equal(progress_estimate(10000, 100, 300), 30);
    assert_int_equal(progress_estimate(10000, 0, 300), UINT64_MAX);
    assert_int_equal(progress_estimate(10, 100, 300), UINT64_MAX);
    assert_int_equal(progress_estimate(10000, 1, UINT64_MAX), UINT64_MAX);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_result_arrives_whole),
        cmocka_unit_test(test_a_result_of_the_first_version_is_understood),
        cmocka_unit_test(test_no_cut_or_flipped_message_is_misread),
        cmocka_unit_test(test_a_command_must_have_its_locations),
        cmocka_unit_test(test_mount_options_are_sorted_out),
        cmocka_unit_test(test_the_time_left_follows_the_pace_so_far),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
