#include "fs/base/util.h"
#include "tools/quote.h"
#include "tools/report.h"

#include <inttypes.h>
#include <string.h>

struct page {
    FILE *out;
    const char *volume;
    const char *metric;
};

static void begin_metric(struct page *page, const char *name, const char *help)
{
    page->metric = name;
    fprintf(page->out, "# HELP piggyfs_%s %s\n# TYPE piggyfs_%s %s\n", name, help, name,
            strstr(name, "_total") ? "counter" : "gauge");
}

/* `node` and `state` may be NULL. */
static void put_sample(const struct page *page, const char *node, const char *state, uint64_t value)
{
    fprintf(page->out, "piggyfs_%s{volume=", page->metric);
    quote_label(page->out, page->volume);
    if (node) {
        fputs(",node=", page->out);
        quote_label(page->out, node);
    }
    if (state)
        fprintf(page->out, ",state=\"%s\"", state);
    fprintf(page->out, "} %" PRIu64 "\n", value);
}

static void put_nodes(struct page *page, const struct heal_status *status)
{
#define FIELD(name) offsetof(struct heal_node_status, name)
    static const struct {
        const char *name, *help;
        size_t offset;
    } rows[] = {
        {"node_used_bytes", "What the volume keeps on the node.", FIELD(used_bytes)},
        {"node_free_bytes", "Room left on the node.", FIELD(free_bytes)},
        {"node_io_errors_total", "Failed requests.", FIELD(io_errors)},
        {"node_checksum_errors_total", "Damage found.", FIELD(checksum_errors)},
        {"node_requests_total", "Requests made of the node.", FIELD(requests)},
        {"node_read_bytes_total", "Bytes read from the node.", FIELD(read_bytes)},
        {"node_written_bytes_total", "Bytes written to the node.", FIELD(written_bytes)},
    };
#undef FIELD
    const struct heal_node_status *end = status->nodes + status->node_count;

    begin_metric(page, "node_state", "1 for the state that the node is in.");
    for (const struct heal_node_status *node = status->nodes; node < end; node++)
        for (unsigned state = 0; state < COUNT_OF(report_node_states); state++)
            put_sample(page, node->path, report_node_states[state], node->state == state);

    begin_metric(page, "node_journal_only", "1 if the node holds only the journal.");
    for (const struct heal_node_status *node = status->nodes; node < end; node++)
        put_sample(page, node->path, NULL, node->journal_only);

    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        begin_metric(page, rows[i].name, rows[i].help);
        for (const struct heal_node_status *node = status->nodes; node < end; node++) {
            uint64_t value;
            memcpy(&value, (const char *)node + rows[i].offset, sizeof value);
            put_sample(page, node->path, NULL, value);
        }
    }
}

void report_status_metrics(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    const struct heal_repair_counts *repair = &status->repair;
    const struct {
        const char *name, *help;
        uint64_t value;
    } rows[] = {
        {"mounted", "1 if a daemon serves the volume.", volume->pid != 0},
        {"dead_mount", "1 if a mount of it has lost its daemon.", volume->dead_dir[0] != 0},
        {"read_only", "1 if it is mounted and takes no writes.", volume->pid && !status->writable},
        {"tolerance", "How many more nodes can be lost.", status->tolerance},
        {"unverified_shards", "Shards that do not count yet.", status->unverified_shards},
        {"trouble", "1 if the volume does not take changes although it should.",
         status->trouble && *status->trouble},
        {"code_tolerance", "How many lost nodes the code survives.", status->code_tolerance},
        {"journal_copies_on_data_nodes", "Copies of a new record that go to data nodes.",
         status->journal_on_data_nodes},
        {"size_bytes", "Room for files, used or not.", status->space.total},
        {"available_bytes", "Room left for files.", status->space.available},
        {"data_bytes", "File data in the tree and the snapshots, shared bytes once.",
         status->usage.data_bytes},
        {"stored_bytes", "That data as it is stored, before parity.", status->usage.stored_bytes},
        {"snapshot_bytes", "File data that only snapshots hold.", status->usage.snapshot_bytes},
        {"space_pending", "1 while those three may be too high.", status->usage.pending},
        {"snapshots", "How many snapshots there are.", status->snapshots},
        {"segments", "Segments stored.", status->segments},
        {"segments_to_move", "Left for a drain, a recode or widening.", status->segments_to_move},
        {"lost_files", "Files that cannot be read in full.",
         status->lost_files.count + status->lost_files.unlisted},
        {"repair_pending_shards", "Shards that are still to be rebuilt.", repair->pending_shards},
        {"repair_rebuilt_bytes_total", "Bytes rebuilt.", repair->rebuilt_bytes},
        {"repair_read_bytes_total", "Bytes that repair read.", repair->read_bytes},
        {"repair_rs_read_bytes_total", "What Reed-Solomon would have read.", repair->rs_read_bytes},
    };
    struct page page = {.out = out, .volume = volume->path};

    begin_metric(&page, "state", "1 for the state that the volume is in.");
    for (unsigned state = 0; state < COUNT_OF(report_states); state++)
        put_sample(&page, NULL, report_states[state], status->state == state);
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        begin_metric(&page, rows[i].name, rows[i].help);
        put_sample(&page, NULL, NULL, rows[i].value);
    }
    put_nodes(&page, status);
}
