/* piggyfs status: print a volume's status once, or whenever it changes. */
#include "fs/base/clock.h"
#include "fs/base/util.h"
#include "tools/cli.h"
#include "tools/progress.h"
#include "tools/report.h"
#include "tools/units.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    WATCH_MS = 1000,
    TICK_MS = 50,
};

/* The work that was waiting when it last grew, from which the time left is estimated. */
struct pace {
    uint64_t began_ms, work;
};

static void put_time_left(FILE *out, struct pace *pace, const struct heal_status *status)
{
    uint64_t work = status->repair.pending_shards + status->segments_to_move, now = clock_ms();

    if (work >= pace->work || !work)
        *pace = (struct pace){now, work};
    uint64_t left = progress_estimate(now - pace->began_ms, pace->work - work, work);
    if (left != UINT64_MAX)
        fprintf(out, "\nAbout %s left.\n", units_duration(left).text);
}

static int exit_code_for(enum heal_state state)
{
    if (state == HEAL_HEALTHY)
        return 0;
    if (state == HEAL_FAILED)
        return 2;
    return 1;
}

/* Returns the exit code. `pace` may be NULL. */
static int ask_and_report(FILE *out, struct volume *volume, report_status *report,
                          struct pace *pace)
{
    struct result result = {0};
    int code = CLI_STATUS_UNKNOWN;

    if (!volume_ask(volume, &(struct command){.kind = COMMAND_STATUS}, &result) &&
        !volume_find_dead_mount(volume)) {
        /* However sound the data is, programs cannot reach it there. */
        if (volume->dead_dir[0] && result.status.state != HEAL_FAILED)
            result.status.state = HEAL_DEGRADED;
        report(out, volume, &result.status);
        if (pace && report == report_status_text)
            put_time_left(out, pace, &result.status);
        code = exit_code_for(result.status.state);
    }
    result_free(&result);
    return code;
}

static int watch(struct volume *volume, report_status *report)
{
    bool screen = report == report_status_text && isatty(STDOUT_FILENO);
    struct pace pace = {0};
    char *shown = NULL;
    int code;

    progress_catch_interrupts();
    do {
        char *page = NULL;
        size_t len;
        FILE *out = open_memstream(&page, &len);

        if (!out)
            die("out of memory");
        code = ask_and_report(out, volume, report, &pace);
        if (fclose(out))
            die("out of memory");
        if (len && (!shown || strcmp(page, shown) != 0)) {
            const char *separator = "";

            if (screen)
                separator = "\033[H\033[J"; /* Clear the terminal. */
            else if (shown && report != report_status_json_briefly)
                separator = "\n";
            printf("%s%s", separator, page);
        }
        free(shown);
        shown = page;
        if (fflush(stdout) || code == CLI_STATUS_UNKNOWN)
            break;
        for (unsigned ms = 0; ms < WATCH_MS && !progress_interrupted(); ms += TICK_MS)
            clock_sleep_ms(TICK_MS);
    } while (!progress_interrupted());
    free(shown);
    return code;
}

int cmd_status(int argc, char **argv)
{
    bool json = false, metrics = false, watching = false;
    const struct cli_option options[] = {
        {"json", .flag = &json, .help = "print one JSON object"},
        {"prometheus", .flag = &metrics, .help = "print metrics in Prometheus's text format"},
        {"watch", .flag = &watching, .help = "show each change, until interrupted"},
        {0},
    };
    const struct cli_command syntax = {
        "status",
        "VOLUME",
        "Say what happened to a volume, whether its data is safe, and what to run next.\n"
        "VOLUME is the volume file, its mount point, or any path in the mount.\n"
        "Exits 0 if healthy, 1 if degraded or repairing, 2 if some data cannot be read,\n"
        "and 3 if it could not tell.\n",
        1,
        1,
        options};
    struct cli_operands operands;
    struct volume volume;

    /* A mistyped option must not look like lost data, which is what 2 means here. */
    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN && json && metrics)
        code = cli_usage(syntax.name, "give --json or --prometheus, not both");
    if (code != CLI_RUN)
        return code == CLI_OK ? CLI_OK : CLI_STATUS_UNKNOWN;
    if (volume_find_for_status(operands.at[0], &volume))
        return CLI_STATUS_UNKNOWN;

    report_status *report = report_status_text;
    if (json)
        report = watching ? report_status_json_briefly : report_status_json;
    else if (metrics)
        report = report_status_metrics;
    return watching ? watch(&volume, report) : ask_and_report(stdout, &volume, report, NULL);
}
