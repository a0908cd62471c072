/* piggyfs node: the actions that change a volume's nodes. Each is one command to the volume. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/format/frame.h"
#include "tools/cli.h"
#include "tools/shape.h"
#include "tools/volume.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define RESUMES "Works mounted or not. If interrupted, it loses nothing: run it again to resume.\n"

static const struct action {
    enum command_kind kind;
    struct cli_command syntax;
    const char *done;
} actions[] = {
    {COMMAND_NODE_ADD,
     {"node add", "VOLUME NODE...",
      "Add new or empty nodes, and move a share of the data onto them.\n"
      "With --journal they hold only the journal, so that a small change or an fsync wakes\n"
      "no data node. That takes one more of them than the volume has parity shards, each on\n"
      "an SSD of its own. With fewer, the remaining copies go to data nodes.\n" RESUMES,
      2, 1 + STORE_MAX_NODES, NULL},
     "added, and the data has moved"},
    {COMMAND_NODE_REMOVE,
     {"node remove", "VOLUME NODE",
      "Move a node's data to the others, or rebuild it there, and let the node go.\n" RESUMES, 2, 2,
      NULL},
     "removed: the node's disk can be taken out, if no other node is on it"},
    {COMMAND_NODE_REPLACE,
     {"node replace", "VOLUME OLD NEW",
      "Copy OLD to NEW, or rebuild it there if OLD is gone, and let OLD go.\n"
      "If NEW is OLD itself, moved or copied to another path, it is used as it is.\n" RESUMES,
      3, 3, NULL},
     "replaced: the old node's disk can be taken out, if no other node is on it"},
    {COMMAND_NODE_CLEAR,
     {"node clear", "VOLUME NODE",
      "Forgive a faulty node its errors, so that it gets new shards again.\n"
      "The shards that it holds are read first.\n",
      2, 2, NULL},
     "the node's errors are forgotten"},
    {COMMAND_NODE_OFFLINE,
     {"node offline", "VOLUME NODE",
      "Let go of a node, so that its disk can be unmounted, and leave it alone until\n"
      "'piggyfs node online'. Meanwhile it counts as lost.\n",
      2, 2, NULL},
     "the node is offline, and its disk can be unmounted"},
    {COMMAND_NODE_ONLINE,
     {"node online", "VOLUME NODE",
      "Use a node again that was taken offline. It catches up, or is rebuilt if a blank\n"
      "disk has taken its place.\n",
      2, 2, NULL},
     "the node is online, and 'piggyfs status' says what is left to repair"},
};

static const char *verb(const struct action *action)
{
    return action->syntax.name + strlen("node ");
}

/* The daemon has another working directory. Links are left to it, since the disk may be hung. */
static int add_location(struct command *command, const char *location)
{
    bool relative =
        location[0] != '/' && strncmp(location + strcspn(location, ":/"), "://", 3) != 0;
    char here[PATH_MAX] = "";

    if (relative && !getcwd(here, sizeof here))
        return log_errno(-errno, "%s: cannot tell the current directory", location);
    if (strlen(here) + strlen(location) >= PATH_MAX)
        return log_errno(-ENAMETOOLONG, "%s", location);
    command->locations[command->count++] =
        mem_printf("%s%s%s", here, relative ? "/" : "", location);
    return 0;
}

/* A volume that is not mounted is opened for writing before it could refuse the command, and that
 * alone writes to its nodes. So its status is asked for first. */
static int check_takes_journal_nodes(const char *name)
{
    struct result result = {0};
    struct volume volume;

    int err = volume_find_around(name, &volume);
    if (!err)
        err = volume_ask(&volume, &(struct command){.kind = COMMAND_STATUS}, &result);
    if (!err && result.status.format < FORMAT_2)
        err = log_fail(-EOPNOTSUPP,
                       "a journal node needs format 2, and %s has format 1: %srun piggyfs upgrade",
                       volume.path, volume.pid ? "unmount it, and " : "");
    result_free(&result);
    return err;
}

static int run_action(const struct action *action, int argc, char **argv)
{
    struct command command = {.kind = action->kind};
    const struct cli_option offline_options[] = {
        {"force", .flag = &command.force, .help = "even if some files then cannot be read"},
        {0},
    };
    bool journal_only = false;
    const struct cli_option add_options[] = {
        {"journal", .flag = &journal_only, .help = "they hold only the journal, and no shards"},
        {0},
    };
    const char *done = action->done;
    struct cli_command syntax = action->syntax;
    struct cli_operands operands;

    if (action->kind == COMMAND_NODE_OFFLINE)
        syntax.options = offline_options;
    if (action->kind == COMMAND_NODE_ADD)
        syntax.options = add_options;
    int code = cli_parse(&syntax, argc, argv, &operands);
    if (journal_only) {
        command.kind = COMMAND_NODE_ADD_JOURNAL;
        done = "added, and the journal has moved";
    }
    for (unsigned i = 1; code == CLI_RUN && i < operands.count; i++)
        if (add_location(&command, operands.at[i]))
            code = CLI_FAILED;
    if (code == CLI_RUN && journal_only && check_takes_journal_nodes(operands.at[0]))
        code = CLI_FAILED;
    if (code == CLI_RUN) {
        code = volume_run_command(operands.at[0], &command, done);
        if (code == CLI_OK && action->kind != COMMAND_NODE_CLEAR)
            shape_report(operands.at[0], SHAPE_SAME_CODE);
    }
    command_free(&command);
    return code;
}

int cmd_node(int argc, char **argv)
{
    const char *word = argc > 1 ? argv[1] : "";

    for (size_t i = 0; i < COUNT_OF(actions); i++)
        if (!strcmp(word, verb(&actions[i])))
            return run_action(&actions[i], argc - 1, argv + 1);
    if (strcmp(word, "--help") != 0 && strcmp(word, "-h") != 0)
        return cli_usage("node",
                         "node needs one of add, remove, replace, clear, offline and online");

    for (size_t i = 0; i < COUNT_OF(actions); i++)
        printf("%s piggyfs %s %s\n", i ? "      " : "Usage:", actions[i].syntax.name,
               actions[i].syntax.operands);
    puts("\nChange a volume's disks, mounted or not. Each of these has its own --help.");
    return CLI_OK;
}
