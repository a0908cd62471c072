/* piggyfs mount, and the helper of mount(8): read the options, and start the daemon. */
#include "fs/node/node.h"
#include "tools/cli.h"
#include "tools/key_source.h"
#include "tools/mount_options.h"
#include "tools/volume.h"

#include <stdlib.h>

static const char about[] =
    "Mount a volume, and return once it serves requests. It recovers from a crash and\n"
    "rebuilds lost nodes by itself. The daemon logs to syslog.\n"
    "\n"
    "Mount options, beside the usual ones of mount(8) and fstab:\n"
    "  ro                    write nothing to any node\n"
    "  allow_other           let other users in, by the files' permissions\n"
    "  keyfile=FILE          as --key-file. With neither, and no terminal, it runs\n"
    "                        systemd-ask-password\n"
    "  norepair              rebuild nothing until 'piggyfs repair' is run\n"
    "  repair_rate=SIZE      rebuild at most this much a second\n"
    "  deadline=SECONDS      go around a node that is silent for this long; 8\n"
    "  spare_after=SECONDS   rebuild an absent node onto the others; 900, or 0 for never\n"
    "  on_event=PROGRAM      run PROGRAM EVENT VOLUME NODE when something happens\n"
    "  relatime              keep access times; the default is noatime\n"
    "  writeback             let the kernel gather small writes. A crash can then lose 40\n"
    "                        seconds of them, and only fsync or close reports a full volume\n";

static int mount_volume(const char *name, const char *dir_name, struct daemon_options *options)
{
    struct volume volume;
    char *dir;

    if (volume_find(name, &volume) || node_canonical(dir_name, &dir))
        return CLI_FAILED;
    key_source_set_asking(KEY_ASK_OR_SYSTEMD);
    options->session.volume = volume.path;
    options->session.dir = dir;
    int err = daemon_run(options);
    options->session.volume = options->session.dir = NULL;
    free(dir);
    return err ? CLI_FAILED : CLI_OK;
}

/* mount(8) passes -f to mean that nothing is to be mounted. */
static int run(int argc, char **argv, bool helper)
{
    struct daemon_options daemon = {0};
    bool fake = false, sloppy = false, ignored = false;
    const char *type = NULL;
    char *list = NULL;
    const struct cli_option options[] = {
        {.letter = 'f',
         .flag = helper ? &fake : &daemon.foreground,
         .help = helper ? "only check the options" : "stay in front, and log to standard error"},
        {.letter = 'o', .list = &list, .value = "OPTION,...", .help = "mount options"},
        {.letter = 's', .flag = &sloppy, .help = "skip unknown mount options"},
        {.letter = 'n', .flag = &ignored},
        {.letter = 'v', .flag = &ignored},
        {.letter = 't', .text = &type},
        {0},
    };
    const struct cli_command syntax = {"mount", "VOLUME DIR", about, 2, 2, options};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN)
        code = mount_options_parse(list, sloppy, &daemon);
    if (code == CLI_RUN)
        code = fake ? CLI_OK : mount_volume(operands.at[0], operands.at[1], &daemon);
    mount_options_free(&daemon);
    free(list);
    return code;
}

int cmd_mount(int argc, char **argv)
{
    return run(argc, argv, false);
}

int cmd_mount_helper(int argc, char **argv)
{
    return run(argc, argv, true);
}
