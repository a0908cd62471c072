/* A snapshot's name is harmless, but it comes from a disk or a daemon, so it is quoted like a path.
 */
#include "tools/report_snapshots.h"

#include "tools/quote.h"
#include "tools/units.h"

#include <inttypes.h>
#include <time.h>

static const char *const change_words[] = {
    [SNAPSHOT_ADDED] = "added",
    [SNAPSHOT_REMOVED] = "removed",
    [SNAPSHOT_RENAMED] = "renamed",
    [SNAPSHOT_MODIFIED] = "modified",
};

static void put_time(FILE *out, int64_t seconds)
{
    const time_t time = (time_t)seconds;
    char text[32];
    struct tm utc;

    if (gmtime_r(&time, &utc) && strftime(text, sizeof text, "%Y-%m-%d %H:%M:%S", &utc))
        fprintf(out, "%-19s", text);
    else
        fprintf(out, "%-19" PRId64, seconds);
}

void report_snapshots_text(FILE *out, const struct snapshot_info *list, size_t count)
{
    if (count)
        fprintf(out, "%-19s %10s  %s\n", "CREATED (UTC)", "UNIQUE", "NAME");
    for (size_t i = 0; i < count; i++) {
        put_time(out, list[i].row.created);
        fprintf(out, " %10s  ", units_size(list[i].unique_bytes).text);
        quote_shell(out, list[i].row.name);
        fputc('\n', out);
    }
}

void report_snapshots_json(FILE *out, const struct snapshot_info *list, size_t count)
{
    fputc('[', out);
    for (size_t i = 0; i < count; i++) {
        const struct meta_snapshot *row = &list[i].row;

        fprintf(out, "%s{\"name\": ", i ? ", " : "");
        quote_json(out, row->name);
        fputs(", \"id\": \"", out);
        for (size_t byte = 0; byte < sizeof row->id; byte++)
            fprintf(out, "%02x", row->id[byte]);
        fprintf(out, "\", \"created\": %" PRId64 ", \"unique_bytes\": %" PRIu64 "}", row->created,
                list[i].unique_bytes);
    }
    fputs("]\n", out);
}

static bool put_change_text(void *arg, enum snapshot_change change, const char *path,
                            const char *old_path)
{
    struct diff_report *report = arg;

    fprintf(report->out, "%-9s ", change_words[change]);
    if (old_path) {
        quote_shell(report->out, old_path);
        fputs(" -> ", report->out);
    }
    quote_shell(report->out, path);
    fputc('\n', report->out);
    report->count++;
    return !ferror(report->out);
}

/* The bracket waits for the first change, so that a refusal prints nothing. */
static bool put_change_json(void *arg, enum snapshot_change change, const char *path,
                            const char *old_path)
{
    struct diff_report *report = arg;

    fprintf(report->out, "%s{\"change\": \"%s\", \"path\": ", report->count ? ", " : "[",
            change_words[change]);
    quote_json(report->out, path);
    if (old_path) {
        fputs(", \"old_path\": ", report->out);
        quote_json(report->out, old_path);
    }
    fputc('}', report->out);
    report->count++;
    return !ferror(report->out);
}

struct snapshot_change_sink report_diff_sink(struct diff_report *report)
{
    return (struct snapshot_change_sink){report->json ? put_change_json : put_change_text, report};
}

void report_diff_end(const struct diff_report *report)
{
    if (report->json)
        fputs(report->count ? "]\n" : "[]\n", report->out);
}
