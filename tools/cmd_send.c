/* piggyfs send: a snapshot as a stream on standard output. */
#include "fs/base/log.h"
#include "tools/cli.h"
#include "tools/pipe.h"
#include "tools/volume.h"

#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static int take_arguments(const struct cli_command *syntax, const char *name, const char *from,
                          const char *token, struct command *out)
{
    struct meta_stream_place place;

    if (from && token)
        return cli_usage(syntax->name, "give only one of --from and --resume: a token knows where "
                                       "its stream began");
    if (token && !token_read(token, &place))
        return cli_usage(syntax->name, "that is no token: copy it whole from piggyfs status on the "
                                       "receiver");
    if (token)
        (void)snprintf(out->token, sizeof out->token, "%s", token);
    int code = volume_take_snapshot_name(syntax->name, out->kind, name, out->snapshot);
    if (code == CLI_RUN && from)
        code = volume_take_snapshot_name(syntax->name, out->kind, from, out->from_snapshot);
    return code;
}

int cmd_send(int argc, char **argv)
{
    const char *from = NULL, *token = NULL;
    const struct cli_option options[] = {
        {"from", .text = &from, .value = "OLD",
         .help = "only what changed since that older snapshot"},
        {"resume", .text = &token, .value = "TOKEN", .help = "go on where a receive has stopped"},
        {0},
    };
    const struct cli_command syntax = {
        "send",
        "VOLUME NAME",
        "Write a snapshot to standard output, for piggyfs receive on another volume. It works\n"
        "mounted or not. The stream is neither compressed nor encrypted.\n",
        2,
        2,
        options};
    struct command command = {.kind = COMMAND_SEND};
    struct cli_operands operands;
    struct result result = {0};
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN)
        code = take_arguments(&syntax, operands.at[1], from, token, &command);
    if (code != CLI_RUN)
        return code;
    if (isatty(STDOUT_FILENO)) {
        log_error("a stream is not for a terminal: redirect it, or pipe it into piggyfs receive");
        return CLI_FAILED;
    }

    /* A receiver that refuses the stream should end this with a message and exit code 1. */
    if (signal(SIGPIPE, SIG_IGN) == SIG_ERR || volume_find_around(operands.at[0], &volume))
        return CLI_FAILED;
    command.stream = pipe_to_output();
    int err = volume_ask(&volume, &command, &result);
    result_free(&result);
    return err ? CLI_FAILED : CLI_OK;
}
