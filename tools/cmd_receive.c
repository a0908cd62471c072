/* piggyfs receive: a stream from standard input into a volume that is not mounted. */
#include "fs/base/log.h"
#include "fs/control/client.h"
#include "tools/cli.h"
#include "tools/pipe.h"
#include "tools/volume.h"

#include <unistd.h>

int cmd_receive(int argc, char **argv)
{
    struct command command = {.kind = COMMAND_RECEIVE};
    const struct cli_option options[] = {
        {"force", .flag = &command.force,
         .help = "first restore the snapshot that the stream begins from"},
        {0},
    };
    const struct cli_command syntax = {"receive",
                                       "VOLUME",
                                       "Read the output of piggyfs send into a volume that is not "
                                       "mounted, and take its snapshot.\n"
                                       "A full stream needs an empty tree. Any other needs the "
                                       "snapshot that it begins from, and a\n"
                                       "tree that has not changed since. If the stream breaks, "
                                       "status shows a token to resume it.\n",
                                       1,
                                       1,
                                       options};
    struct cli_operands operands;
    struct result result = {0};
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (isatty(STDIN_FILENO)) {
        log_error("a stream does not come from a terminal: pipe piggyfs send into this");
        return CLI_FAILED;
    }

    int err = volume_find_around(operands.at[0], &volume);
    if (!err)
        err = client_exclude(volume.path, "unmount it first");
    if (!err)
        err = receive_open(pipe_from_input(), &command.reception);
    if (!err)
        err = volume_ask(&volume, &command, &result);
    if (!err)
        log_info("%s: received snapshot %s", volume.path, receive_snapshot_name(command.reception));
    receive_close(command.reception);
    result_free(&result);
    return err ? CLI_FAILED : CLI_OK;
}
