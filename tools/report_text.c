/* An operator is told what happened, whether the data is safe, and what to run next. */
#include "fs/base/util.h"
#include "fs/crypt/cipher.h"
#include "tools/quote.h"
#include "tools/report.h"
#include "tools/report_notes.h"
#include "tools/units.h"

#include <inttypes.h>
#include <string.h>

enum {
    LOST_FILES_SHOWN = 100 /* By status. */
};

void report_repair_text(FILE *out, const struct heal_repair_counts *counts)
{
    fprintf(out, "rebuilt %s by reading %s", units_size(counts->rebuilt_bytes).text,
            units_size(counts->read_bytes).text);
    if (counts->rs_read_bytes)
        fprintf(out, ", %.0f%% of the %s that Reed-Solomon reads",
                100 * (double)counts->read_bytes / (double)counts->rs_read_bytes,
                units_size(counts->rs_read_bytes).text);
}

static void put_lost_files(FILE *out, const struct heal_paths *list, size_t most)
{
    uint64_t total = list->count + list->unlisted, shown = min_u64(list->count, most);

    if (total)
        fprintf(out, "%" PRIu64 " file%s cannot be read in full:\n", total, units_plural(total));
    for (size_t i = 0; i < shown; i++) {
        fputs("  ", out);
        quote_shell(out, list->paths[i]);
        fputc('\n', out);
    }
    if (total > shown)
        fprintf(out, "  and %" PRIu64 " more, which --json lists\n", total - shown);
}

void report_findings_text(FILE *out, const struct heal_findings *findings, const char *remedy)
{
    if (findings->errors_found)
        fprintf(out, "%" PRIu64 " error%s found, %" PRIu64 " mended.\n", findings->errors_found,
                units_plural(findings->errors_found), findings->errors_fixed);
    else
        fputs("No errors found.\n", out);

    put_lost_files(out, &findings->lost_files, SIZE_MAX);
    if (findings->lost_files.count)
        fputs("They come back if a missing node does. Otherwise restore them from a backup.\n",
              out);
    else if (findings->errors_fixed < findings->errors_found)
        fprintf(out, "%s\n", remedy);
}

static unsigned count_nodes(const struct heal_status *status, enum heal_node_state state)
{
    unsigned count = 0;

    for (unsigned i = 0; i < status->node_count; i++)
        if (status->nodes[i].state == state)
            count++;
    return count;
}

static void put_state(FILE *out, const struct heal_status *status)
{
    const char *lead = ": ";

    fprintf(out, "state:   %s", report_states[status->state]);
    for (unsigned state = HEAL_NODE_STATE_MISSING; state < COUNT_OF(report_node_states); state++) {
        unsigned count = count_nodes(status, state);
        if (!count)
            continue;
        fprintf(out, "%s%u node%s %s", lead, count, units_plural(count), report_node_states[state]);
        lead = ", ";
    }
    if (status->repair.pending_shards) {
        fprintf(out, "%s%" PRIu64 " shard%s to rebuild", lead, status->repair.pending_shards,
                units_plural(status->repair.pending_shards));
        lead = ", ";
    }
    if (status->unverified_shards) {
        fprintf(out, "%s%" PRIu64 " shard%s to verify", lead, status->unverified_shards,
                units_plural(status->unverified_shards));
        lead = ", ";
    }
    if (status->segments_to_move)
        fprintf(out, "%s%" PRIu64 " segment%s to move", lead, status->segments_to_move,
                units_plural(status->segments_to_move));
    if (status->trouble && *status->trouble) {
        fputs("\ntrouble: ", out);
        quote_prose(out, status->trouble);
    }

    if (status->state == HEAL_FAILED)
        fputs("\ndata:    NOT all readable: too many shards are missing or damaged\n", out);
    else if (status->uncertain_segments)
        fputs("\ndata:    not yet known to be all readable: too many shards are unverified\n", out);
    else if (!status->tolerance)
        fputs("\ndata:    all readable, but AT RISK: losing one more node can lose files\n", out);
    else
        fprintf(out, "\ndata:    safe, and survives the loss of any %u %snode%s\n",
                status->tolerance, status->state == HEAL_HEALTHY ? "" : "more ",
                units_plural(status->tolerance));
}

/* One line of advice. In `text`, @ stands for the volume and # for the node. */
static void advise(FILE *out, const char *text, const struct volume *volume, const char *node)
{
    fputs("next:    ", out);
    for (; *text; text++) {
        if (*text == '@')
            quote_shell(out, volume->path);
        else if (*text == '#')
            quote_shell(out, node);
        else if (*text == '\n')
            fputs("\n           ", out);
        else
            fputc(*text, out);
    }
    fputc('\n', out);
}

static const char *const cause_advice[HEAL_CAUSE_COUNT] = {
    [HEAL_CAUSE_OFFLINE] = "# is offline: once its disk or a blank one is mounted there, run\n"
                           "piggyfs node online @ #",
    [HEAL_CAUSE_SILENT] = "# does not answer, and is used again when it does. If it is dead, run\n"
                          "piggyfs node replace @ # NEW",
    [HEAL_CAUSE_DISK_ERRORS] = "the disk of # has failed: unmount it and mount a blank one there, "
                               "or run\npiggyfs node replace @ # NEW",
    [HEAL_CAUSE_READ_ONLY] = "the disk of # is read-only. To check or swap it, run\n"
                             "piggyfs node offline @ #",
    [HEAL_CAUSE_DENIED] = "correct the owner and the permissions of # and all below it",
    [HEAL_CAUSE_UNLISTABLE] = "check the permissions and the filesystem of #",
};

static const char *node_advice(const struct heal_node_status *node, const struct volume *volume)
{
    if (node->state != HEAL_NODE_STATE_DRAINING && cause_advice[node->cause])
        return cause_advice[node->cause];
    switch (node->state) {
    case HEAL_NODE_STATE_MISSING:
        return node->blank ? NULL
                           : "bring # back, or mount a blank disk there, or run\n"
                             "piggyfs node replace @ # NEW";
    case HEAL_NODE_STATE_FAULTY:
        return "# keeps failing: check its disk and cable, then run one of\n"
               "piggyfs node replace @ # NEW\npiggyfs node clear @ #";
    case HEAL_NODE_STATE_DRAINING:
        return volume->pid ? "keep # attached until it has left this list"
                           : "run the interrupted 'node remove' or 'node replace' of # again";
    default:
        return NULL;
    }
}

/* The advice for the volume as a whole, or NULL. `advised` says that some has been given already,
 * about a node or a dead mount. */
static const char *volume_advice(const struct volume *volume, const struct heal_status *status,
                                 bool advised, bool repairable)
{
    if (status->state == HEAL_FAILED)
        return "lost files come back if a missing node does; otherwise restore them from a backup";
    if (status->trouble && *status->trouble)
        return advised ? NULL : "mend the trouble that is named above";
    if (status->state == HEAL_REPAIRING)
        return "repair is running by itself; to follow it, run\npiggyfs status --watch @";
    if (status->state == HEAL_DEGRADED && volume->pid && !status->writable)
        return "a read-only mount repairs nothing: unmount it, then run\npiggyfs repair @";
    if (status->state == HEAL_DEGRADED && (repairable || !advised))
        return "piggyfs repair @";
    if (advised)
        return NULL;
    if (status->segments_to_move)
        return report_move_advice(volume, status);
    return "nothing to do";
}

static void put_advice(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    bool advised = false;
    bool repairable = false; /* Some node needs no more than a repair. */

    if (volume->dead_dir[0]) {
        advise(out, "the daemon of # has died: run this, then mount it again\npiggyfs unmount #",
               volume, volume->dead_dir);
        advised = true;
    }
    for (unsigned i = 0; i < status->node_count; i++) {
        const struct heal_node_status *node = &status->nodes[i];
        const char *text = node_advice(node, volume);

        if (text) {
            advise(out, text, volume, node->path);
            advised = true;
        }
        if (node->state == HEAL_NODE_STATE_REBUILDING || (node->blank && !text))
            repairable = true;
    }

    const char *last = volume_advice(volume, status, advised, repairable);
    if (last)
        advise(out, last, volume, "");
}

static void put_snapshots(FILE *out, const struct heal_status *status)
{
    if (!status->snapshots && !status->usage.snapshot_bytes)
        return;
    fprintf(out, "kept:    %" PRIu64 " snapshot%s, with %s that the live tree does not use%s\n",
            status->snapshots, units_plural(status->snapshots),
            units_size(status->usage.snapshot_bytes).text,
            status->usage.pending ? "; some room is still being freed" : "");
}

/* Only those that have been changed. */
static void put_settings(FILE *out, const struct settings *settings)
{
    for (enum setting_key key = 0; key < SETTING_KEYS; key++) {
        if (strcmp(settings->values[key], setting_table[key].initial) == 0)
            continue;
        fprintf(out, "set:     %s=", setting_table[key].name);
        quote_prose(out, settings->values[key]);
        fputc('\n', out);
    }
}

static void put_nodes(FILE *out, const struct heal_status *status)
{
    fprintf(out, "\n%-10s %10s %10s %7s  %s\n", "STATE", "USED", "FREE", "ERRORS", "NODE");
    for (unsigned i = 0; i < status->node_count; i++) {
        const struct heal_node_status *node = &status->nodes[i];

        fprintf(out, "%-10s %10s %10s %7" PRIu64 "  ", report_node_states[node->state],
                units_size(node->used_bytes).text,
                node->state == HEAL_NODE_STATE_MISSING ? "-" : units_size(node->free_bytes).text,
                node->io_errors + node->checksum_errors);
        quote_shell(out, node->path);
        if (node->journal_only)
            fputs(" (journal)", out);
        if (node->why && *node->why) {
            fputs(": ", out);
            quote_prose(out, node->why);
        }
        fputc('\n', out);
    }
}

static void put_encryption(FILE *out, const struct key_slots *slots)
{
    if (slots->used == 0)
        return;
    fprintf(out, "cipher:  %s, with key slot%s", CIPHER_NAME, units_plural(bit_count(slots->used)));
    FOR_EACH_BIT (i, slots->used)
        fprintf(out, "%s %u", i == lowest_bit(slots->used) ? "" : ",", (unsigned)i);
    fputc('\n', out);
}

void report_status_text(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    const struct store_shape *shape = &status->shape;

    fputs("volume:  ", out);
    quote_shell(out, volume->path);
    if (volume->pid) {
        fprintf(out, ", mounted %son ", status->writable ? "" : "read-only ");
        quote_shell(out, volume->dir);
        fprintf(out, " by process %d\n", (int)volume->pid);
    } else {
        fputs(", not mounted\n", out);
    }
    put_state(out, status);
    put_advice(out, volume, status);

    fprintf(out, "code:    %s:%u, %u data + %u parity", shape->code, shape->alpha, shape->k,
            shape->r);
    if (status->code_tolerance < shape->r)
        fprintf(out, "; sure to survive only %u lost node%s, not %u", status->code_tolerance,
                units_plural(status->code_tolerance), shape->r);
    fprintf(out, "\nformat:  %u", status->format);
    fprintf(out, "\nspace:   %s free of %s\n", units_size(status->space.available).text,
            units_size(status->space.total).text);
    put_snapshots(out, status);
    if (status->resume_token[0])
        fprintf(out, "receive: unfinished; a mount undoes it. To go on, send with --resume %s\n",
                status->resume_token);
    put_settings(out, &status->settings);
    put_encryption(out, &status->keys.key_slots);
    report_journal(out, status);
    report_notes(out, volume, status);
    if (status->repair.rebuilt_bytes) {
        fputs("repair:  ", out);
        report_repair_text(out, &status->repair);
        fputc('\n', out);
    }
    put_nodes(out, status);
    if (status->lost_files.count)
        fputc('\n', out);
    put_lost_files(out, &status->lost_files, LOST_FILES_SHOWN);
    if (status->lost_files.count && status->uncertain_segments)
        fputs("More may follow, since some shards are still to be verified.\n", out);
}
