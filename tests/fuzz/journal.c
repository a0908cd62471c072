/* Merging the copies of a journal file. This file stands in for the members that hold them. */
#include "tests/fuzz/fuzz.h"

#include "fs/format/record.h"
#include "fs/journal/copies.h"
#include "fs/members/io.h"
#include "fs/members/keys.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    COPIES = 3,
    VOLUME = 5,
    FILE_NUMBER = 6,
    STEPS_MAX = 24,
};

/* The input is a list of steps: one of these, a set of copies to do it to, and two arguments. */
enum step {
    ADD_RECORD,
    ADD_MISPLACED_RECORD,
    FLIP_A_BYTE,
    CUT_SHORT,
    PAD,
    FAIL_TO_READ,
    STEP_KINDS,
};

struct node {
    struct writer file;
    int err;
};

struct node_io {
    size_t len;
    int err;
};

static struct node nodes[COPIES];
static struct epoch epochs[] = {{1, 1, 1}, {2, 2, 100}};
static const struct root history = {
    .epochs = epochs, .epoch_count = COUNT_OF(epochs), .checkpoint_seq = 10};

const struct master_key *members_key(const struct members *members)
{
    (void)members;
    return NULL;
}

uint64_t members_volume(const struct members *members)
{
    (void)members;
    return VOLUME;
}

bool members_need_record(struct members *members, uint64_t epoch_id, uint64_t seq)
{
    (void)members;
    return seq >= history.checkpoint_seq && root_covers(&history, epoch_id, seq);
}

struct member_ref member_get(struct members *members, unsigned id)
{
    (void)members;
    return (struct member_ref){id, 1, &nodes[id]};
}

struct member_sets members_sets(struct members *members)
{
    (void)members;
    return (struct member_sets){.all = low_bits(COPIES), .up = low_bits(COPIES)};
}

int member_wait(struct members *members, struct member_ref ref, struct node_io *io,
                enum member_op op)
{
    (void)members, (void)ref, (void)op;
    return io->err;
}

struct node_io *node_read(struct node *node, const char *name, uint64_t offset, struct slice into)
{
    struct node_io *io = mem_zalloc(1, sizeof *io);

    (void)name;
    *io = (struct node_io){min_u64(sub_or_0(node->file.len, offset), into.len), node->err};
    if (io->len)
        memcpy(slice_data(into), node->file.data + offset, io->len);
    return io;
}

size_t node_io_len(const struct node_io *io)
{
    return io->len;
}

void node_io_free(struct node_io *io)
{
    free(io);
}

static const uint8_t zeros[3 * BLOCK_BYTES];

static void add_record(struct writer *file, uint8_t seq, uint8_t form, unsigned misplaced)
{
    struct writer body = {0};

    record_begin(&body, 1 + form % 3, seq, zeros, (size_t)(form / 3) * 100);
    struct slice record =
        record_wrap(&body, FORMAT_NEWEST, VOLUME + (misplaced == 1), FILE_NUMBER + (misplaced == 2),
                    file->len + (misplaced == 3) * BLOCK_BYTES);
    write_bytes(file, slice_data(record), record.len);
    buf_unref(record.buf);
    free(body.data);
}

static void take_step(struct node *node, enum step step, uint8_t a, uint8_t b)
{
    struct writer *file = &node->file;
    size_t place = (size_t)a * 256 + b;

    if (step == ADD_RECORD || step == ADD_MISPLACED_RECORD)
        add_record(file, a, b, step == ADD_RECORD ? 0 : 1 + a % 3);
    else if (step == FLIP_A_BYTE && file->len)
        file->data[place % file->len] ^= 0x10;
    else if (step == CUT_SHORT)
        file->len = min_u64(file->len, place);
    else if (step == PAD)
        write_bytes(file, zeros, round_up(file->len + 1, BLOCK_BYTES) - file->len);
    else if (step == FAIL_TO_READ)
        node->err = a % 2 ? -EIO : -ENOENT;
}

static bool has_record(const struct node *node, size_t at, const struct record *wanted)
{
    struct record record;

    return !node->err && at + wanted->padded_len <= node->file.len &&
           !record_decode(node->file.data + at, node->file.len - at, &record) &&
           record.volume == VOLUME && record.file == FILE_NUMBER && record.offset == at &&
           record.seq == wanted->seq && record.epoch == wanted->epoch &&
           record.changes_len == wanted->changes_len;
}

/* Each record is of this history and comes from a copy, and every holder has all of them. */
static void check_merged(const struct root *root, struct slice merged,
                         const struct journal_file *file)
{
    struct record record = {0};

    REQUIRE(merged.len == file->bytes);
    for (size_t at = 0; at < merged.len;) {
        if (record_decode(slice_data(merged) + at, merged.len - at, &record)) {
            REQUIRE(file->has_holes && memcmp(slice_data(merged) + at, zeros, BLOCK_BYTES) == 0);
            at += BLOCK_BYTES;
            continue;
        }
        uint64_t having = 0;
        for (unsigned id = 0; id < COPIES; id++)
            having |= has_record(&nodes[id], at, &record) ? BIT(id) : 0;
        REQUIRE(having && !(file->holders & ~having));
        REQUIRE(record.seq >= root->checkpoint_seq && root_covers(root, record.epoch, record.seq));
        at += record.padded_len;
    }
    REQUIRE(file->last_seq == record.seq);
}

static void run_journal(const uint8_t *data, size_t len)
{
    struct journal_file file = {.number = FILE_NUMBER};
    uint64_t longest = 0, unreadable = 0, read_bytes = 0;

    for (size_t at = 0; at + 4 <= min_u64(len, 4 * STEPS_MAX); at += 4)
        FOR_EACH_BIT (id, data[at + 1] & low_bits(COPIES))
            take_step(&nodes[id], (enum step)(data[at] % STEP_KINDS), data[at + 2], data[at + 3]);
    for (unsigned id = 0; id < COPIES; id++)
        longest = max_u64(longest, nodes[id].file.len);

    struct slice merged =
        copies_merge(NULL, low_bits(COPIES), longest, &file, &unreadable, &read_bytes);
    check_merged(&history, merged, &file);
    buf_unref(merged.buf);
    for (unsigned id = 0; id < COPIES; id++) {
        REQUIRE(!(unreadable & BIT(id)) == (nodes[id].err != -EIO));
        free(nodes[id].file.data);
        nodes[id] = (struct node){0};
    }
}

static void seed_journal(void)
{
    static const uint8_t steps[][4] = {
        {ADD_RECORD, 7, 10, 0},  {ADD_RECORD, 7, 11, 150}, {ADD_RECORD, 3, 12, 3},
        {ADD_RECORD, 4, 12, 2},  {FLIP_A_BYTE, 1, 0, 40},  {CUT_SHORT, 2, 20, 0},
        {FAIL_TO_READ, 4, 1, 0},
    };

    for (size_t count = 2; count <= COUNT_OF(steps); count++)
        fuzz_seed(steps, count * sizeof steps[0]);
}

const struct target journal_targets[] = {{"journal", run_journal, seed_journal}, {0}};
