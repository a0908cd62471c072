/* piggyfs fsck: check a volume that is not mounted. */
#include "fs/base/log.h"
#include "fs/control/client.h"
#include "tools/cli.h"
#include "tools/progress.h"
#include "tools/report.h"

#include <errno.h>

/* As in fsck(8). */
enum {
    FSCK_CLEAN = 0,
    FSCK_MENDED = 1,
    FSCK_ERRORS_LEFT = 4,
    FSCK_USAGE = 16,
};

static int check(const char *path, const struct heal_fsck_options *options, bool json)
{
    struct heal_findings found = {0};
    int code = CLI_FSCK_FAILED;

    int err = heal_fsck(path, options, progress_begin(), &found);
    progress_end();
    if (err == -ECANCELED)
        log_error("%s: the check was stopped before the end", path);
    if (!err) {
        if (json)
            report_findings_json(stdout, &found);
        else
            report_findings_text(stdout, &found,
                                 options->fix ? "'piggyfs status' says what to do about the rest."
                                              : "Nothing was changed. To mend, run it with -y.");
        if (found.errors_fixed < found.errors_found || found.lost_files.count)
            code = FSCK_ERRORS_LEFT;
        else
            code = found.errors_found ? FSCK_MENDED : FSCK_CLEAN;
    }
    heal_paths_free(&found.lost_files);
    return code;
}

int cmd_fsck(int argc, char **argv)
{
    struct heal_fsck_options how = {.store.wait_ms = CLIENT_LOCK_WAIT_MS};
    bool look_only = false, json = false, ignored = false;
    const struct cli_option options[] = {
        {.letter = 'n', .flag = &look_only, .help = "change nothing at all; the default"},
        {.letter = 'p', .flag = &how.fix, .help = "mend all that can be mended without loss"},
        {.letter = 'y',
         .flag = &how.store.salvage,
         .help = "the same, and give up changes that a lost journal held"},
        {"deep", .flag = &how.deep, .help = "also read every byte, and check parity against data"},
        {"json", .flag = &json, .help = "print the findings as one JSON object"},
        /* What fsck(8) and boot scripts pass to every checker. */
        {.letter = 'a', .flag = &how.fix},
        {.letter = 'f', .flag = &ignored},
        {.letter = 'v', .flag = &ignored},
        {0},
    };
    const struct cli_command syntax = {
        "fsck",
        "VOLUME",
        "Check the database, the tree and the shards of a volume that is not mounted.\n"
        "Exits 0 if clean, 1 if mended, 4 if errors are left, 8 if it could not run,\n"
        "and 16 on bad usage.\n",
        1,
        1,
        options};
    struct cli_operands operands;
    struct volume volume;

    int code = cli_parse(&syntax, argc, argv, &operands);
    how.fix |= how.store.salvage;
    if (code == CLI_RUN && look_only && how.fix)
        code = cli_usage(syntax.name, "-n changes nothing and -p and -y mend: give only one");
    if (code != CLI_RUN)
        return code == CLI_OK ? FSCK_CLEAN : FSCK_USAGE;
    if (volume_find_around(operands.at[0], &volume) ||
        client_exclude(volume.path, "unmount it first, or run 'piggyfs scrub'"))
        return CLI_FSCK_FAILED;
    return check(volume.path, &how, json);
}
