/* The program's entry: choose what to run, by the name that it was called under or by its first
 * argument. */
#include "config.h"

#include "fs/base/child.h"
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/fuse/pages.h"
#include "tools/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

struct subcommand {
    const char *name;
    int (*run)(int argc, char **argv);
    int failure; /* Its exit code if its output cannot be written. */
    const char *summary;
};

static const struct subcommand commands[] = {
    {"create", cmd_create, CLI_FAILED, "make a volume on some directories, one for each disk"},
    {"mount", cmd_mount, CLI_FAILED, "mount a volume"},
    {"unmount", cmd_unmount, CLI_FAILED, "make everything durable, and unmount"},
    {"status", cmd_status, CLI_STATUS_UNKNOWN, "say whether the data is safe, and what to do next"},
    {"repair", cmd_repair, CLI_FAILED, "rebuild all that is missing"},
    {"scrub", cmd_scrub, CLI_FAILED, "read and verify every shard, and mend what is wrong"},
    {"fsck", cmd_fsck, CLI_FSCK_FAILED, "check a volume that is not mounted"},
    {"recover", cmd_recover, CLI_FAILED, "make a lost volume file again from the nodes"},
    {"node", cmd_node, CLI_FAILED, "add, remove, replace or clear a node"},
    {"recode", cmd_recode, CLI_FAILED, "change the code, or how much parity there is"},
    {"rebalance", cmd_rebalance, CLI_FAILED, "even out the nodes, and widen narrow segments"},
    {"snapshot", cmd_snapshot, CLI_FAILED, "take, list, compare, restore or delete snapshots"},
    {"send", cmd_send, CLI_FAILED, "write a snapshot as a stream"},
    {"receive", cmd_receive, CLI_FAILED, "read such a stream into a volume"},
    {"set", cmd_set, CLI_FAILED, "change a volume's settings"},
    {"key", cmd_key, CLI_FAILED, "add, change or remove a passphrase"},
    {"upgrade", cmd_upgrade, CLI_FAILED, "bring a volume of format 1 to format 2, for good"},
    {"codes", cmd_codes, CLI_FAILED, "list the codes, and what their repair reads"},
    {"demo", cmd_demo, CLI_FAILED, "lose a node and watch it heal, in a scratch directory"},
    {"umount", cmd_unmount, CLI_FAILED, NULL},
};

/* The names that mount(8), umount(8), fsck(8) and mkfs(8) call. */
static const struct subcommand helpers[] = {
    {"mount.piggyfs", cmd_mount_helper, CLI_FAILED, NULL},
    {"umount.fuse.piggyfs", cmd_unmount_helper, CLI_FAILED, NULL},
    {"fsck.piggyfs", cmd_fsck, CLI_FSCK_FAILED, NULL},
    {"mkfs.piggyfs", cmd_create, CLI_FAILED, NULL},
};

static const struct subcommand *find(const struct subcommand *table, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++)
        if (!strcmp(table[i].name, name))
            return &table[i];
    return NULL;
}

static void print_help(FILE *out)
{
    fputs("Usage: piggyfs COMMAND [ARGUMENT...]\n\n"
          "One filesystem over several disks, which survives losing some of them.\n\n",
          out);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (commands[i].summary)
            fprintf(out, "  %-10s %s\n", commands[i].name, commands[i].summary);
    fputs("\nSee 'piggyfs COMMAND --help', 'piggyfs --version' and piggyfs(8).\n", out);
}

static void prepare_process(void)
{
    /* Started with a standard stream closed, we would log into the first file that we opened. */
    int fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO)
        fd = open("/dev/null", O_RDWR);
    if (fd >= 0)
        close(fd);

    (void)signal(SIGCHLD, SIG_DFL); /* It is not worth failing for. */
    child_raise_own_file_limit();
}

static int finish(int code, int failure)
{
    if (!fflush(stdout) && !ferror(stdout))
        return code;
    log_errno(errno ? -errno : -EIO, "cannot write to standard output");
    return failure;
}

int main(int argc, char **argv)
{
    const struct subcommand *command =
        find(helpers, COUNT_OF(helpers), program_invocation_short_name);

    if (!strcmp(program_invocation_short_name, CHILD_LAUNCHER_NAME))
        return child_launcher_main(argc, argv);
    if (!strcmp(program_invocation_short_name, PAGES_GUARD_NAME))
        return pages_guard_main();

    prepare_process();
    if (argc == 2 && (!strcmp(argv[1], "--version") || !strcmp(argv[1], "-V"))) {
        puts(PACKAGE_STRING);
        return finish(CLI_OK, CLI_FAILED);
    }
    if (command)
        return finish(command->run(argc, argv), command->failure);
    if (argc < 2) {
        print_help(stderr);
        return CLI_USAGE;
    }

    bool help = !strcmp(argv[1], "--help") || !strcmp(argv[1], "-h") || !strcmp(argv[1], "help");
    if (help && argc == 2) {
        print_help(stdout);
        return finish(CLI_OK, CLI_FAILED);
    }
    if (help) {
        argv[1] = argv[2];
        argv[2] = "--help";
    }
    command = find(commands, COUNT_OF(commands), argv[1]);
    if (!command)
        return cli_usage("", "unknown command '%s'", argv[1]);
    return finish(command->run(argc - 1, argv + 1), command->failure);
}
