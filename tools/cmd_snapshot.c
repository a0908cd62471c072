/* piggyfs snapshot: taking, deleting, listing, comparing and restoring snapshots. Each action is
 * one command to the volume. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/control/client.h"
#include "tools/cli.h"
#include "tools/report_snapshots.h"
#include "tools/volume.h"

#include <stdio.h>
#include <string.h>

/* What the command line has asked for. */
struct request {
    struct volume volume;
    struct command command;
    bool json;
};

static int ask_quietly(struct request *request)
{
    struct result result = {0};

    int err = volume_ask(&request->volume, &request->command, &result);
    result_free(&result);
    return err;
}

static int run_create(struct request *request)
{
    volume_send_cached_writes(&request->volume);
    int err = ask_quietly(request);
    if (!err)
        log_info("%s: took snapshot %s", request->volume.path, request->command.snapshot);
    return err;
}

static int run_delete(struct request *request)
{
    int err = ask_quietly(request);
    if (!err)
        log_info("%s: deleted snapshot %s%s", request->volume.path, request->command.snapshot,
                 request->volume.pid ? "; its room is freed in the background" : "");
    return err;
}

static int run_list(struct request *request)
{
    struct result result = {0};

    int err = volume_ask(&request->volume, &request->command, &result);
    if (!err && request->json)
        report_snapshots_json(stdout, result.snapshots, result.snapshot_count);
    else if (!err && result.snapshot_count == 0)
        log_info("%s has no snapshots", request->volume.path);
    else if (!err)
        report_snapshots_text(stdout, result.snapshots, result.snapshot_count);
    result_free(&result);
    return err;
}

static int run_diff(struct request *request)
{
    struct diff_report report = {.out = stdout, .json = request->json};

    request->command.changes = report_diff_sink(&report);
    int err = ask_quietly(request);
    request->command.changes = (struct snapshot_change_sink){0};
    if (!err)
        report_diff_end(&report);
    return err;
}

static int run_restore(struct request *request)
{
    int err = client_exclude(request->volume.path, "unmount it first");
    if (!err)
        err = ask_quietly(request);
    if (!err)
        log_info("%s: restored snapshot %s", request->volume.path, request->command.snapshot);
    return err;
}

static const struct action {
    enum command_kind kind;
    int (*run)(struct request *request);
    struct cli_command syntax;
} actions[] = {
    {COMMAND_SNAPSHOT_CREATE,
     run_create,
     {"snapshot create", "VOLUME NAME",
      "Freeze the whole tree, which a mount then shows as .snapshots/NAME in its top directory.\n"
      "NAME is 1 to 64 of A-Z a-z 0-9 . _ and -, and begins with none of . - and auto-.\n",
      2, 2, NULL}},
    {COMMAND_SNAPSHOT_DELETE,
     run_delete,
     {"snapshot delete", "VOLUME NAME",
      "Delete a snapshot, also on a full volume. If that is mounted, the room is freed in the\n"
      "background, and otherwise before this returns.\n",
      2, 2, NULL}},
    {COMMAND_SNAPSHOT_LIST,
     run_list,
     {"snapshot list", "VOLUME",
      "List the snapshots, oldest first. UNIQUE is the most that deleting that one alone frees.\n",
      1, 1, NULL}},
    {COMMAND_SNAPSHOT_DIFF,
     run_diff,
     {"snapshot diff", "VOLUME OLD [NEW]",
      "List what was added, removed, renamed or modified from snapshot OLD to snapshot NEW,\n"
      "or to the live tree, in no particular order. No file data is read.\n",
      2, 3, NULL}},
    {COMMAND_SNAPSHOT_RESTORE,
     run_restore,
     {"snapshot restore", "VOLUME NAME",
      "Make the live tree that of a snapshot, on a volume that is not mounted. No data is\n"
      "copied, and every snapshot stays. After a crash it has happened wholly or not at all.\n",
      2, 2, NULL}},
};

static int run_action(const struct action *action, int argc, char **argv)
{
    struct request request = {.command.kind = action->kind};
    const struct cli_option report_options[] = {
        {"json", .flag = &request.json, .help = "print one JSON list"},
        {0},
    };
    const struct cli_option restore_options[] = {
        {"force", .flag = &request.command.force,
         .help = "even if that loses changes that no snapshot holds"},
        {0},
    };
    struct cli_command syntax = action->syntax;
    struct cli_operands operands;

    if (action->kind == COMMAND_SNAPSHOT_LIST || action->kind == COMMAND_SNAPSHOT_DIFF)
        syntax.options = report_options;
    if (action->kind == COMMAND_SNAPSHOT_RESTORE)
        syntax.options = restore_options;
    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN && operands.count > 1)
        code = volume_take_snapshot_name(syntax.name, action->kind, operands.at[1],
                                         request.command.snapshot);
    if (code == CLI_RUN && operands.count > 2)
        code = volume_take_snapshot_name(syntax.name, action->kind, operands.at[2],
                                         request.command.new_snapshot);
    if (code != CLI_RUN)
        return code;
    if (volume_find_around(operands.at[0], &request.volume) || action->run(&request))
        return CLI_FAILED;
    return CLI_OK;
}

int cmd_snapshot(int argc, char **argv)
{
    const char *word = argc > 1 ? argv[1] : "";

    for (size_t i = 0; i < COUNT_OF(actions); i++)
        if (!strcmp(word, actions[i].syntax.name + strlen("snapshot ")))
            return run_action(&actions[i], argc - 1, argv + 1);
    if (strcmp(word, "--help") != 0 && strcmp(word, "-h") != 0)
        return cli_usage("snapshot",
                         "snapshot needs one of create, delete, list, diff and restore");

    for (size_t i = 0; i < COUNT_OF(actions); i++)
        printf("%s piggyfs %s %s\n", i ? "      " : "Usage:", actions[i].syntax.name,
               actions[i].syntax.operands);
    puts("\nKeep the tree as it was. All but restore work mounted or not, and each has its own\n"
         "--help. For snapshots on a schedule, see 'piggyfs set --help'.");
    return CLI_OK;
}
