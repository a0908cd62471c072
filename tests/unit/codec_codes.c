/* Real bytes through every code. With --all, the loss patterns of every row of the table and a
 * sweep of shapes, which take minutes. */
#include <errno.h>
#include <isa-l/crc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/plan.h"
#include "tests/unit/codec_support.h"

#define MAX_PATTERNS 2000
#define SUB_CHUNK_BYTES 67

static struct row {
    char name[16];
    struct choice choice;
    uint32_t generator_crc;
    unsigned reads;
} table[300];
static size_t row_count;
static bool everything;

static int load_table(void **state)
{
    const char *path = getenv("PIGGYFS_CODEC_TABLE");
    FILE *file = fopen(path ? path : "tests/unit/codec_table.txt", "r");
    char line[512];

    (void)state;
    while (file && row_count < COUNT_OF(table) && fgets(line, sizeof line, file)) {
        if (*line == '#')
            continue;
        struct row *row = &table[row_count++];
        char *at = line + strcspn(line, " ");

        snprintf(row->name, sizeof row->name, "%.*s", (int)(at - line), line);
        row->choice.name = row->name;
        row->choice.k = (unsigned)strtoul(at, &at, 10);
        row->choice.r = (unsigned)strtoul(at, &at, 10);
        row->choice.alpha = (unsigned)strtoul(at, &at, 10);
        row->generator_crc = (uint32_t)strtoul(at, &at, 16);
        for (unsigned j = 0; j < row->choice.k + row->choice.r; j++)
            row->reads += (unsigned)strtoul(at, &at, 10);
    }
    return file && !fclose(file) && row_count && row_count < COUNT_OF(table) ? 0 : -1;
}

static void test_table_has_every_code(void **state)
{
    (void)state;
    for (unsigned i = 0; pb_name_at(i); i++) {
        size_t row = 0;
        while (row < row_count && strcmp(table[row].name, pb_name_at(i)) != 0)
            row++;
        if (row == row_count)
            fail_msg("nothing pins the format of %s", pb_name_at(i));
    }
}

/* With the identity matrix as data, the parity shards are the generator's rows. */
static void test_generators_never_change(void **state)
{
    (void)state;
    for (const struct row *row = table; row < table + row_count; row++) {
        pb_code *code = open_choice(row->choice, NULL);
        const size_t length = (size_t)code->k * code->alpha, bytes = code->alpha * length;
        uint8_t *all = mem_zalloc(code->n, bytes), *shards[PB_MAX_SHARDS];

        for (unsigned j = 0; j < code->n; j++)
            shards[j] = all + j * bytes;
        for (size_t symbol = 0; symbol < length; symbol++)
            all[symbol * length + symbol] = 1;
        assert_int_equal(pb_encode(code, shards, bytes), 0);
        if (crc32_gzip_refl(0, all + code->k * bytes, code->r * bytes) != row->generator_crc)
            fail_msg("%s:%u on %u+%u has changed", row->name, code->alpha, code->k, code->r);
        free(all);
        pb_code_close(code);
    }
}

/* Sub-chunks of one byte, counting up from 1. */
static void test_known_answers(void **state)
{
    static const struct {
        struct choice choice;
        const char *parities;
    } rows[] = {
        {{"pb-all", 2, 2, 4}, "0c160e0604110a1c"},
        {{"pb-all", 4, 2, 8}, "083c2ce863505a607a716b99083424c8"},
        {{"pb-all", 10, 4, 8}, "361cdd1d4574b9114b4aaa2ec07323f6539762775b24d125b14a9481f0db877f"},
        {{"pb-all2", 10, 4, 8}, "7426e9a8449915c8290846a217775d8f951b95e39e1bc0b9d388e13bb598cbc8"},
        {{"less", 4, 2, 2}, "7dbd77cb"},
        {{"less", 10, 4, 4}, "7aaee1315bba6d8a0924b2e14e9cda52"},
        {{"clay", 2, 2, 4}, "011454f9a9f5170c"},
        {{"rs", 4, 2, 1}, "040b"},
        {{"pb1", 4, 2, 2}, "0008077a"},
        {{"pb3", 4, 2, 4}, "000000109afede28"},
        {{"pb-binary", 4, 2, 8}, "00000000000000201d271d1716350016"},
        {{"pb-zigzag", 4, 2, 16},
         "00000000000000001c1d0a77200126431c1d0a7720012603646572a858393e6b"},
        {{"zigzag", 4, 2, 8}, "0000000000000020b1b0a7478dacabae"},
        {{"evenodd", 4, 2, 4}, "000000100f1a0109"},
        {{"rdp", 4, 2, 4}, "0000001002171c04"},
        {{"rotated-rs", 4, 2, 2}, "0008265f"},
        {{"pm-msr", 2, 2, 2}, "f9556c0c"},
        {{"pb2", 6, 3, 3}, "151b1d7c8e58b38398"},
        {{"lrc", 6, 3, 1}, "000740"},
        {{"pb-radix", 6, 3, 9}, "fa9e67af6e497c636868173784389c76d876aa82886ca6c758a3c7"},
        {{"pb-radix", 6, 3, 27},
         "1a47c54e79fc5210f8f897fce06fbef0ea346f754fc1d7abc3053a"
         "8cf564c56e85df8b4b5f6a89489dd489ae2c5e66ab1fe61cd9aee1"
         "87c37a10e1f6c8ac6a5ce5deb8a5be762dc0829592d1563372da38"},
        {{"pb-radix", 10, 4, 16},
         "9d65327662ca60f646caa161ebab5402c6857d582b2e5da16439264bd8ab0acc"
         "84a75d260045206f362370cfe40419fbd65ae5e8a05ba48985cef05e432d8703"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        pb_code *code = open_choice(rows[i].choice, NULL);
        uint8_t all[256], *shards[PB_MAX_SHARDS];
        char got[2 * sizeof all + 1] = "";

        for (unsigned symbol = 0; symbol < sizeof all; symbol++)
            all[symbol] = (uint8_t)(symbol + 1);
        for (unsigned j = 0; j < code->n; j++)
            shards[j] = all + j * code->alpha;
        assert_int_equal(pb_encode(code, shards, code->alpha), 0);
        for (unsigned symbol = code->k * code->alpha; symbol < code->symbols; symbol++)
            snprintf(got + strlen(got), 3, "%02x", all[symbol]);
        assert_string_equal(got, rows[i].parities);
        pb_code_close(code);
    }
}

static void test_repairs_read_no_more_than_the_table(void **state)
{
    (void)state;
    for (const struct row *row = table; row < table + row_count; row++) {
        struct word word;
        unsigned reads = 0;

        word_open(&word, open_choice(row->choice, NULL), SUB_CHUNK_BYTES);
        word_expect_codeword(&word);
        for (unsigned j = 0; j < word.n; j++)
            reads += word_expect_repair(&word, BIT(j), UINT64_MAX);
        if (reads > row->reads)
            fail_msg("%s: %u reads, where %u are known to do", word.label, reads, row->reads);
        word_close(&word);
    }
}

static void test_worked_examples_of_the_paper(void **state)
{
    static const struct {
        struct choice choice;
        unsigned reads[13];
    } rows[] = {
        {{"pb1", 4, 2, 2}, {6, 6, 6, 6, 8, 8}},
        {{"pb1", 4, 2, 4}, {12, 12, 12, 12, 16, 13}},
        {{"pb2", 10, 3, 3}, {20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 30, 30, 30}},
        {{"pb3", 8, 3, 4}, {20, 20, 20, 20, 26, 26, 26, 26, 32, 32, 32}},
        {{"pb3", 10, 3, 8}, {48, 48, 48, 48, 64, 64, 64, 64, 48, 48, 80, 80, 80}},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct word word;

        word_open(&word, open_choice(rows[i].choice, NULL), SUB_CHUNK_BYTES);
        for (unsigned j = 0; j < word.n; j++)
            assert_int_equal(word_expect_repair(&word, BIT(j), ~BIT(j)), rows[i].reads[j]);
        word_close(&word);
    }
}

static void expect_tolerance(struct choice choice, unsigned limit)
{
    struct word word;

    word_open(&word, open_choice(choice, NULL), SUB_CHUNK_BYTES);
    word_expect_tolerance(&word, limit);
    word_close(&word);
}

/* Every row of up to 9 nodes, and for each code the first row of 10+4 and of 16+4. */
static void test_every_loss_is_survived(void **state)
{
    (void)state;
    for (const struct row *row = table; row < table + row_count; row++) {
        const struct choice *choice = &row->choice;
        bool first = row == table || strcmp(row->name, row[-1].name) != 0;
        bool wide = choice->r == 4 && (choice->k == 10 || choice->k == 16);

        if (everything || choice->k + choice->r <= 9 || (wide && first))
            expect_tolerance(*choice, MAX_PATTERNS);
    }
    expect_tolerance((struct choice){"pb-all", 10, 4, 8}, MAX_PATTERNS);
    expect_tolerance((struct choice){"less", 10, 4, 4}, MAX_PATTERNS);
    expect_tolerance((struct choice){"pb-radix", 10, 4, 16}, MAX_PATTERNS);
    if (everything) {
        expect_tolerance((struct choice){"pb-radix", 61, 3, 9}, 50000);
        expect_tolerance((struct choice){"pb-radix", 28, 4, 16}, 50000);
    }
}

/* A read set that does not work would be hidden by the full decode that takes its place. */
static void expect_sound(struct choice choice, unsigned limit)
{
    struct word word;

    word_open(&word, open_choice(choice, NULL), 3);
    for (unsigned j = 0; j<word.n; j += word.n> 24 && !everything ? 7 : 1) {
        const bool *reads = code_read(word.code, j, 0, 0);
        const bool has_read_set = memchr(reads, true, word.code->symbols);
        pb_plan *plan;

        assert_int_equal(pb_plan_repair(word.code, BIT(j), UINT64_MAX, &plan), 0);
        for (unsigned symbol = 0; has_read_set && symbol < word.code->symbols; symbol++)
            if (plan->reads[symbol] && !reads[symbol])
                fail_msg("%s: the read set of shard %u is not used", word.label, j);
        word_expect_plan(&word, plan, BIT(j), UINT64_MAX, 0, word.bytes);
    }
    word_expect_tolerance(&word, limit);
    word_close(&word);
}

static void test_extreme_shapes(void **state)
{
    static const struct choice rows[] = {
        {"rs", 1, 1, 1},          {"rs", 1, 63, 1},         {"rs", 63, 1, 1},
        {"rs", 32, 32, 1},        {"pb1", 2, 62, 2},        {"pb1", 62, 2, 6},
        {"pb1", 3, 2, 256},       {"pb2", 2, 9, 30},        {"pb2", 57, 7, 22},
        {"pb3", 2, 7, 12},        {"pb3", 60, 4, 12},       {"pb-binary", 2, 5, 6},
        {"pb-binary", 60, 4, 12}, {"pb-binary", 17, 2, 32}, {"pb-zigzag", 4, 3, 54},
        {"pb-all", 2, 62, 4},     {"pb-all", 62, 2, 8},     {"pb-all", 7, 6, 2},
        {"pb-all", 11, 2, 128},   {"pb-all2", 60, 4, 8},    {"pb-all2", 2, 9, 8},
        {"zigzag", 9, 2, 256},    {"zigzag", 6, 3, 243},    {"evenodd", 62, 2, 66},
        {"rdp", 62, 2, 66},       {"rotated-rs", 61, 3, 4}, {"rotated-rs", 21, 4, 2},
        {"lrc", 30, 4, 1},        {"lrc", 2, 3, 1},         {"pm-msr", 2, 7, 7},
        {"pm-msr", 9, 8, 8},      {"less", 62, 2, 2},       {"less", 41, 3, 2},
        {"less", 37, 3, 3},       {"less", 20, 4, 2},       {"less", 20, 4, 3},
        {"less", 20, 4, 4},       {"clay", 8, 4, 64},       {"clay", 2, 5, 25},
        {"pb-radix", 61, 3, 9},   {"pb-radix", 28, 4, 16},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        /* These are MDS by search, not by proof. */
        const bool searched = !strcmp(rows[i].name, "less") || !strcmp(rows[i].name, "lrc");
        expect_sound(rows[i], !everything ? 12 : searched ? 15000 : 130);
    }
}

static void test_every_small_shape(void **state)
{
    const unsigned max_n = everything ? 18 : 8, max_alpha = everything ? 32 : 8;

    (void)state;
    for (unsigned i = 0; pb_name_at(i); i++)
        for (unsigned k = 1; k < max_n; k++)
            for (unsigned r = 1; k + r <= max_n; r++)
                for (unsigned alpha = 1; alpha <= max_alpha; alpha++)
                    if (pb_code_fits(pb_name_at(i), k, r, alpha))
                        expect_sound((struct choice){pb_name_at(i), k, r, alpha}, 8);
}

/* A degraded read: any sub-chunk, with up to the tolerance of shards away. */
static void test_single_sub_chunks(void **state)
{
    (void)state;
    for (const struct row *row = table; row < table + row_count; row++) {
        struct word word;

        word_open(&word, open_choice(row->choice, NULL), SUB_CHUNK_BYTES);
        for (unsigned away = 1; away <= pb_code_tolerance(word.code); away++) {
            const uint64_t lost = test_random_set(word.n, away);
            const unsigned shard = (unsigned)__builtin_ctzll(lost);
            const unsigned t = (unsigned)(test_random() % row->choice.alpha);

            assert_in_range(word_expect_sub_chunk(&word, shard, t, ~lost), 1,
                            word_expect_repair(&word, BIT(shard), ~lost));
        }
        word_close(&word);
    }
}

/* Returns the sub-chunks that the plan reads. */
static unsigned expect_search(struct word *word, uint64_t wanted, uint64_t away)
{
    pb_plan *plan;

    assert_int_equal(pb_plan_search(word->code, wanted, ~away, &plan), 0);
    unsigned reads = word_expect_plan(word, plan, wanted, ~away, 0, word->bytes);
    assert_in_range(reads, 1, word_expect_repair(word, wanted, ~away));
    return reads;
}

/* One shard or two are wanted, and up to the tolerance are out. */
static void test_a_search_is_right_and_never_reads_more(void **state)
{
    (void)state;
    for (const struct row *row = table; row < table + row_count; row++) {
        const struct choice *choice = &row->choice;
        struct word word;

        if (choice->r < 3 || (!everything && (choice->k != 6 || choice->alpha > 16)))
            continue;
        word_open(&word, open_choice(*choice, NULL), SUB_CHUNK_BYTES);
        for (unsigned count = 2; count <= pb_code_tolerance(word.code); count++) {
            const uint64_t out = test_random_set(word.n, count);
            const uint64_t first = BIT(__builtin_ctzll(out));

            expect_search(&word, first, out);
            expect_search(&word, out & ~first, out);
            expect_search(&word, out, out);
        }
        word_close(&word);
    }
}

/* Shard 0 with each other one out too. The limits are percentages of Reed-Solomon's reads. */
static void test_a_search_saves_reads_with_two_shards_out(void **state)
{
    static const struct {
        struct choice choice;
        unsigned for_one, for_both;
    } rows[] = {
        {{"pb-radix", 10, 4, 16}, 70, 79},
        {{"pb-radix", 6, 3, 9}, 87, 94},
        {{"pb-all", 10, 4, 8}, 63, 86},
        {{"less", 10, 4, 4}, 83, 84},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        unsigned for_one = 0, for_both = 0;
        struct word word;

        word_open(&word, open_choice(rows[i].choice, NULL), SUB_CHUNK_BYTES);
        for (unsigned other = 1; other < word.n; other++) {
            for_one += expect_search(&word, BIT(0), BIT(other));
            for_both += expect_search(&word, BIT(0) | BIT(other), 0);
        }
        const unsigned full = (word.n - 1) * word.code->k * word.code->alpha;
        assert_in_range(100 * for_one / full, 1, rows[i].for_one);
        assert_in_range(100 * for_both / full, 1, rows[i].for_both);
        word_close(&word);
    }
}

static size_t repair_runs(pb_code *code, unsigned *reads)
{
    size_t runs = 0;

    *reads = 0;
    for (unsigned j = 0; j < code->n; j++) {
        pb_plan *plan;

        assert_int_equal(pb_plan_repair(code, BIT(j), UINT64_MAX, &plan), 0);
        runs += pb_plan_ranges(plan, code->alpha, NULL, 0);
        *reads += pb_plan_reads(plan);
        pb_plan_free(plan);
    }
    return runs;
}

static void test_pb_gray_is_pb_all_in_fewer_runs(void **state)
{
    static const unsigned held_at[8] = {0, 1, 3, 2, 6, 7, 5, 4};
    pb_code *counted = open_choice((struct choice){"pb-all", 4, 2, 8}, NULL);
    pb_code *gray = open_choice((struct choice){"pb-gray", 4, 2, 8}, NULL);
    uint8_t a[6][8], b[6][8], *a_shards[6], *b_shards[6];
    unsigned counted_reads, gray_reads;

    (void)state;
    for (unsigned j = 0; j < 6; j++) {
        a_shards[j] = a[j];
        b_shards[j] = b[j];
        for (unsigned place = 0; place < 8; place++)
            a[j][held_at[place]] = b[j][place] = (uint8_t)test_random();
    }
    assert_int_equal(pb_encode(counted, a_shards, 8), 0);
    assert_int_equal(pb_encode(gray, b_shards, 8), 0);
    for (unsigned j = 4; j < 6; j++)
        for (unsigned place = 0; place < 8; place++)
            assert_int_equal(b[j][place], a[j][held_at[place]]);

    assert_int_equal(repair_runs(counted, &counted_reads), 70);
    assert_int_equal(repair_runs(gray, &gray_reads), 50);
    assert_int_equal(gray_reads, counted_reads);
    pb_code_close(counted);
    pb_code_close(gray);
}

static void test_lrc_is_not_mds(void **state)
{
    struct word word;
    pb_plan *plan;

    (void)state;
    word_open(&word, open_choice((struct choice){"lrc", 8, 4, 1}, NULL), SUB_CHUNK_BYTES);
    assert_int_equal(pb_code_tolerance(word.code), 3);
    assert_int_equal(pb_plan_repair(word.code, 0x0f, UINT64_MAX, &plan), -ENODATA);

    /* Fewer than k shards do, if they are the lost one's half. */
    assert_int_equal(word_expect_repair(&word, BIT(0), 0x0e | BIT(8)), 4);
    word_close(&word);
}

static void test_pm_msr_sends_less_than_it_reads(void **state)
{
    pb_code *code = open_choice((struct choice){"pm-msr", 3, 3, 3}, NULL);
    pb_plan *plan;

    (void)state;
    for (unsigned j = 0; j < 6; j++) {
        assert_int_equal(pb_plan_repair(code, BIT(j), UINT64_MAX, &plan), 0);
        assert_int_equal(pb_plan_reads(plan), 15);
        assert_int_equal(pb_plan_transfer(plan), 5);
        pb_plan_free(plan);
    }
    assert_int_equal(pb_plan_repair(code, BIT(0), ~BIT(1), &plan), 0);
    assert_int_equal(pb_plan_transfer(plan), 9);
    pb_plan_free(plan);
    pb_code_close(code);
}

static void test_binary_codes_never_multiply(void **state)
{
    static const struct choice rows[] = {
        {"pb-binary", 4, 2, 16}, {"pb-binary", 6, 3, 8}, {"evenodd", 6, 2, 6}, {"rdp", 6, 2, 6}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        pb_code *code = open_choice(rows[i], NULL);

        for (uint64_t lost = 1; lost < BIT(code->n); lost++) {
            pb_plan *plan;
            if (bit_count(lost) > code->r)
                continue;
            assert_int_equal(pb_plan_repair(code, lost, ~lost, &plan), 0);
            assert_int_equal(plan->program.weight_count, 0);
            pb_plan_free(plan);
        }
        pb_code_close(code);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_table_has_every_code),
        cmocka_unit_test(test_generators_never_change),
        cmocka_unit_test(test_known_answers),
        cmocka_unit_test(test_repairs_read_no_more_than_the_table),
        cmocka_unit_test(test_worked_examples_of_the_paper),
        cmocka_unit_test(test_every_loss_is_survived),
        cmocka_unit_test(test_extreme_shapes),
        cmocka_unit_test(test_every_small_shape),
        cmocka_unit_test(test_single_sub_chunks),
        cmocka_unit_test(test_a_search_is_right_and_never_reads_more),
        cmocka_unit_test(test_a_search_saves_reads_with_two_shards_out),
        cmocka_unit_test(test_pb_gray_is_pb_all_in_fewer_runs),
        cmocka_unit_test(test_lrc_is_not_mds),
        cmocka_unit_test(test_pm_msr_sends_less_than_it_reads),
        cmocka_unit_test(test_binary_codes_never_multiply),
    };

    everything = argc > 1 && !strcmp(argv[1], "--all");
    return cmocka_run_group_tests(tests, load_table, NULL);
}
