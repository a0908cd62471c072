#include "fs/crypt/cipher.h"
#include "tools/quote.h"
#include "tools/report.h"

#include <inttypes.h>

const char *const report_states[] = {
    [HEAL_HEALTHY] = "healthy",
    [HEAL_DEGRADED] = "degraded",
    [HEAL_REPAIRING] = "repairing",
    [HEAL_FAILED] = "failed",
};

const char *const report_node_states[] = {
    [HEAL_NODE_STATE_OK] = "ok",
    [HEAL_NODE_STATE_MISSING] = "missing",
    [HEAL_NODE_STATE_REBUILDING] = "rebuilding",
    [HEAL_NODE_STATE_DRAINING] = "draining",
    [HEAL_NODE_STATE_FAULTY] = "faulty",
};

/* `lead` is what goes before the member: an opening brace or a comma. NULL text is null. */
static void put_text(FILE *out, const char *lead, const char *name, const char *text)
{
    fprintf(out, "%s\"%s\": ", lead, name);
    if (text)
        quote_json(out, text);
    else
        fputs("null", out);
}

static void put_number(FILE *out, const char *lead, const char *name, uint64_t value)
{
    fprintf(out, "%s\"%s\": %" PRIu64, lead, name, value);
}

static void put_flag(FILE *out, const char *name, bool value)
{
    fprintf(out, ", \"%s\": %s", name, value ? "true" : "false");
}

struct path_list {
    FILE *out;
    uint64_t count;
};

static bool put_paths(void *arg, const struct heal_paths *some)
{
    struct path_list *list = arg;

    for (size_t i = 0; i < some->count; i++) {
        fputs(list->count++ ? ", " : "", list->out);
        quote_json(list->out, some->paths[i]);
    }
    return !ferror(list->out);
}

static void put_lost_files(FILE *out, const struct heal_paths *list)
{
    fputs(", \"lost_files\": [", out);
    put_paths(&(struct path_list){.out = out}, list);
    fputc(']', out);
}

/* The status has only the first of them. Returns whether all have been written. */
static bool put_all_lost_files(FILE *out, const struct volume *volume)
{
    struct path_list list = {.out = out};
    struct command command = {.kind = COMMAND_LIST_LOST, .sink = {put_paths, &list}};
    struct volume asked = *volume;
    struct result result = {0};

    fputs(", \"lost_files\": [", out);
    int err = volume_ask(&asked, &command, &result);
    fputc(']', out);
    result_free(&result);
    return !err;
}

void report_repair_json(FILE *out, const struct heal_repair_counts *counts)
{
    put_number(out, "{", "pending_shards", counts->pending_shards);
    put_number(out, ", ", "rebuilt_bytes", counts->rebuilt_bytes);
    put_number(out, ", ", "read_bytes", counts->read_bytes);
    put_number(out, ", ", "rs_read_bytes", counts->rs_read_bytes);
    fputc('}', out);
}

void report_findings_json(FILE *out, const struct heal_findings *findings)
{
    put_number(out, "{", "errors_found", findings->errors_found);
    put_number(out, ", ", "errors_fixed", findings->errors_fixed);
    put_lost_files(out, &findings->lost_files);
    fputs("}\n", out);
}

static void put_node(FILE *out, const struct heal_node_status *node)
{
    put_text(out, "{", "path", node->path);
    put_text(out, ", ", "role", node->journal_only ? "journal" : "data");
    put_text(out, ", ", "state", report_node_states[node->state]);
    put_text(out, ", ", "why", node->why && *node->why ? node->why : NULL);
    put_flag(out, "offline", node->cause == HEAL_CAUSE_OFFLINE);
    put_flag(out, "verified", node->verified);
    put_number(out, ", ", "used_bytes", node->used_bytes);
    put_number(out, ", ", "free_bytes", node->free_bytes);
    put_number(out, ", ", "io_errors", node->io_errors);
    put_number(out, ", ", "checksum_errors", node->checksum_errors);
    put_number(out, ", ", "requests", node->requests);
    put_number(out, ", ", "read_bytes", node->read_bytes);
    put_number(out, ", ", "written_bytes", node->written_bytes);
    fputc('}', out);
}

static void put_settings(FILE *out, const struct settings *settings)
{
    fputs(", \"settings\": {", out);
    for (enum setting_key key = 0; key < SETTING_KEYS; key++)
        put_text(out, key ? ", " : "", setting_table[key].name, settings->values[key]);
    fputc('}', out);
}

static void put_usage(FILE *out, const struct heal_status *status)
{
    if (!status->has_usage) {
        put_text(out, ", ", "space", NULL);
        return;
    }
    put_number(out, ", \"space\": {", "data_bytes", status->usage.data_bytes);
    put_number(out, ", ", "stored_bytes", status->usage.stored_bytes);
    put_number(out, ", ", "snapshot_bytes", status->usage.snapshot_bytes);
    put_flag(out, "pending", status->usage.pending);
    fputc('}', out);
}

static void put_encryption(FILE *out, const struct key_slots *slots)
{
    if (slots->used == 0) {
        put_text(out, ", ", "encryption", NULL);
        return;
    }
    put_text(out, ", \"encryption\": {", "cipher", CIPHER_NAME);
    fputs(", \"slots\": [", out);
    FOR_EACH_BIT (i, slots->used)
        fprintf(out, "%s%" PRIu64, i == lowest_bit(slots->used) ? "" : ", ", i);
    fputs("]}", out);
}

/* All but the lost files, and the end of the object. */
static void put_status(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    put_text(out, "{", "state", report_states[status->state]);
    put_text(out, ", ", "trouble", status->trouble && *status->trouble ? status->trouble : NULL);
    put_text(out, ", ", "volume", volume->path);
    put_number(out, ", ", "format", status->format);
    put_flag(out, "mounted", volume->pid);
    put_text(out, ", ", "mount_point", volume->pid ? volume->dir : NULL);
    put_text(out, ", ", "dead_mount", volume->dead_dir[0] ? volume->dead_dir : NULL);
    put_flag(out, "read_only", volume->pid && !status->writable);
    if (volume->pid)
        put_number(out, ", ", "pid", (uint64_t)volume->pid);
    else
        put_text(out, ", ", "pid", NULL);

    put_text(out, ", \"code\": {", "name", status->shape.code);
    put_number(out, ", ", "k", status->shape.k);
    put_number(out, ", ", "r", status->shape.r);
    put_number(out, ", ", "alpha", status->shape.alpha);
    put_number(out, ", ", "tolerance", status->code_tolerance);
    put_number(out, "}, ", "tolerance", status->tolerance);
    put_number(out, ", \"journal\": {", "copies", status->shape.r + 1);
    put_number(out, ", ", "copies_on_data_nodes", status->journal_on_data_nodes);
    put_number(out, "}, ", "shard_bytes", status->shard_bytes);
    put_number(out, ", ", "segments", status->segments);
    put_number(out, ", ", "segments_to_move", status->segments_to_move);
    put_number(out, ", ", "total_bytes", status->space.total);
    put_number(out, ", ", "available_bytes", status->space.available);
    put_usage(out, status);
    put_number(out, ", ", "snapshot_count", status->snapshots);
    put_settings(out, &status->settings);
    put_text(out, ", ", "resume_token", status->resume_token[0] ? status->resume_token : NULL);
    put_encryption(out, &status->keys.key_slots);

    fputs(", \"nodes\": [", out);
    for (unsigned i = 0; i < status->node_count; i++) {
        fputs(i ? ", " : "", out);
        put_node(out, &status->nodes[i]);
    }
    fputs("], \"repair\": ", out);
    report_repair_json(out, &status->repair);
    put_number(out, ", ", "unverified_shards", status->unverified_shards);
    put_number(out, ", ", "lost_files_count",
               status->lost_files.count + status->lost_files.unlisted);
}

void report_status_json_briefly(FILE *out, const struct volume *volume,
                                const struct heal_status *status)
{
    put_status(out, volume, status);
    put_lost_files(out, &status->lost_files);
    put_flag(out, "lost_files_complete",
             !status->uncertain_segments && !status->lost_files.unlisted);
    fputs("}\n", out);
}

void report_status_json(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    if (!status->lost_files.unlisted) {
        report_status_json_briefly(out, volume, status);
        return;
    }
    put_status(out, volume, status);
    bool all = put_all_lost_files(out, volume);
    put_flag(out, "lost_files_complete", all && !status->uncertain_segments);
    fputs("}\n", out);
}
