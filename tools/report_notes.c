#include "tools/report_notes.h"

#include "fs/base/util.h"
#include "tools/quote.h"
#include "tools/units.h"

#include <stdlib.h>

unsigned report_data_nodes(const struct heal_status *status)
{
    unsigned count = 0;

    for (unsigned i = 0; i < status->node_count; i++)
        if (!status->nodes[i].journal_only)
            count++;
    return count;
}

/* The data nodes that are not being removed. */
static unsigned count_staying(const struct heal_status *status)
{
    unsigned count = 0;

    for (unsigned i = 0; i < status->node_count; i++)
        if (!status->nodes[i].journal_only && status->nodes[i].state != HEAL_NODE_STATE_DRAINING)
            count++;
    return count;
}

unsigned report_real_data_shards(const struct heal_status *status)
{
    uint64_t nodes_for_data = sub_or_0(count_staying(status), status->shape.r);

    return (unsigned)min_u64(status->shape.k, max_u64(nodes_for_data, 1));
}

static bool all_nodes_ok(const struct heal_status *status)
{
    for (unsigned i = 0; i < status->node_count; i++)
        if (status->nodes[i].state != HEAL_NODE_STATE_OK)
            return false;
    return true;
}

static bool holds_more(const struct store_shape *a, const struct store_shape *b)
{
    return (uint64_t)a->k * b->r > (uint64_t)b->k * a->r;
}

static double percent_data(const struct store_shape *shape)
{
    return 100.0 * shape->k / (shape->k + shape->r);
}

/* The shape with `parity` that create would make of the nodes, but no narrower than the volume's.
 */
static struct store_shape widest_with(const struct heal_status *status, unsigned parity)
{
    struct store_shape shape = {.r = parity};

    if (store_shape_settle(&shape, report_data_nodes(status)))
        return status->shape;
    shape.k = (unsigned)max_u64(shape.k, status->shape.k);
    return shape;
}

static void put_recode(FILE *out, const struct volume *volume, const struct store_shape *now,
                       const struct store_shape *better)
{
    fputs("piggyfs recode ", out);
    quote_shell(out, volume->path);
    fprintf(out, " --data %u --parity %u would ", better->k, better->r);
    if (better->r > now->r)
        fprintf(out, "survive %u lost nodes, not %u", better->r, now->r);
    else
        fputs("give more room", out);
    if (better->r > now->r && holds_more(better, now))
        fputs(", and give more room", out);
    fprintf(out, " (%.0f%% of the disks for data, now %.0f%%)", percent_data(better),
            percent_data(now));
}

char *report_recode_advice(const struct volume *volume, const struct heal_status *status)
{
    const struct store_shape *now = &status->shape;
    struct store_shape usual = {0};
    char *text = NULL;
    unsigned nodes = report_data_nodes(status);
    size_t len;

    /* A shape that spans all nodes can gain room only at the cost of safety, or the reverse. */
    if (!all_nodes_ok(status) || (uint64_t)now->k + now->r >= nodes ||
        store_shape_settle(&usual, nodes))
        return NULL;

    unsigned parity = (unsigned)max_u64(now->r, min_u64(usual.r, nodes - now->k));
    struct store_shape safer = widest_with(status, parity), wider = widest_with(status, now->r);
    bool offer_safer = safer.r > now->r;
    bool offer_wider = wider.k > now->k && !(offer_safer && holds_more(&safer, now));
    if (!offer_safer && !offer_wider)
        return NULL;

    FILE *out = open_memstream(&text, &len);
    if (!out)
        die("out of memory");
    fprintf(out, "with %u nodes, ", nodes);
    if (offer_safer)
        put_recode(out, volume, now, &safer);
    if (offer_safer && offer_wider)
        fputs(", or ", out);
    if (offer_wider)
        put_recode(out, volume, now, &wider);
    if (fclose(out))
        die("out of memory");
    return text;
}

struct line {
    FILE *out;
    bool begun;
};

static void begin_note(struct line *line)
{
    fputs(line->begun ? "; " : "note:    ", line->out);
    line->begun = true;
}

/* Note the nodes on the drive of node `first`, unless an earlier node is on it too. */
static void note_shared_drive(struct line *line, const struct heal_status *status, unsigned first)
{
    uint64_t drive = status->nodes[first].drive, sharing = 0;

    for (unsigned i = 0; drive && i < status->node_count; i++)
        if (status->nodes[i].drive == drive)
            sharing |= BIT(i);
    unsigned count = bit_count(sharing);
    if (count < 2 || (sharing & low_bits(first)))
        return;

    begin_note(line);
    if (count == status->node_count) {
        fprintf(line->out, "all %u nodes", count);
    } else {
        const char *lead = "nodes ";
        for (unsigned i = first; i < status->node_count; i++) {
            if (!(sharing & BIT(i)))
                continue;
            fputs(lead, line->out);
            quote_shell(line->out, status->nodes[i].path);
            lead = " and ";
        }
    }
    fprintf(line->out, " share a disk, whose failure would count as %u lost nodes", count);
}

void report_notes(FILE *out, const struct volume *volume, const struct heal_status *status)
{
    unsigned data_shards = report_real_data_shards(status), staying = count_staying(status);
    char *advice = report_recode_advice(volume, status);
    struct line line = {.out = out};

    for (unsigned i = 0; i < status->node_count; i++)
        note_shared_drive(&line, status, i);
    if (data_shards < status->shape.k) {
        begin_note(&line);
        fprintf(out, "on %u node%s, segments are really %u data + %u parity", staying,
                units_plural(staying), data_shards, status->shape.r);
    }
    if (advice) {
        begin_note(&line);
        fputs(advice, out);
    }
    if (line.begun)
        fputc('\n', out);
    free(advice);
}

void report_journal(FILE *out, const struct heal_status *status)
{
    unsigned journal_nodes = status->node_count - report_data_nodes(status);
    unsigned copies = status->shape.r + 1, on_data = status->journal_on_data_nodes;

    if (journal_nodes == 0)
        return;
    fprintf(out, "journal: %u journal node%s; ", journal_nodes, units_plural(journal_nodes));
    if (on_data == 0)
        fputs("no record goes to a data node\n", out);
    else
        fprintf(out, "%u of each record's %u copies %s, which every fsync wakes\n", on_data, copies,
                on_data == 1 ? "goes to a data node" : "go to data nodes");
}

const char *report_move_advice(const struct volume *volume, const struct heal_status *status)
{
    if (volume->pid && !status->writable)
        return "a read-only mount moves nothing: to finish moving data, mount it for writing";
    if (status->segments_stuck > 0)
        return "moving data has failed: make room on the nodes (bytes, inodes or quota), or\n"
               "replace the one that fails, and then try again";
    return "to finish moving data now, run\npiggyfs rebalance @";
}
