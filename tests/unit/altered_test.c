/* Shards of an encrypted volume that somebody has altered, and whose checksums are mended. */
#include "fs/base/rng.h"
#include "fs/heal/heal.h"
#include "fs/heal/recompress.h"
#include "fs/members/damage.h"
#include "fs/store/settings.h"
#include "meta/extent.h"
#include "tests/unit/key_fixture.h"

#include <unistd.h>

#define FILE_BYTES (3 * SHARD + 1000) /* One segment, whose last data shard ends in zeros. */

enum mending {
    MEND_HEAD, /* The block's CRC is taken again, so the head no longer has the row's sum. */
    KEEP_CRC,  /* The change is a multiple of the CRC's polynomial, so that nothing else differs. */
};

static struct store *store;
static struct heal *heal;
static struct segment segment;

static void reopen(void)
{
    struct meta_extent extent;
    size_t count;

    if (store) {
        heal_close(heal);
        assert_ok(store_close(store));
    }
    store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    assert_ok(meta_extents(store_lock(store), 2, 0, 1, &extent, 1, &count));
    assert_ok(catalog_get(store->catalog, extent.segment, &segment));
    store_unlock(store);
}

static void start(void)
{
    make_encrypted_volume(6, 4, 2);
    store = open_volume();
    put_bytes(store, 2, 0, FILE_BYTES, 1);
    assert_ok(store_close(store));
    store = NULL;
    reopen();
}

static void finish(void)
{
    heal_close(heal);
    assert_ok(store_close(store));
    store = NULL;
    assert_ok(unlink("v"));
    for (unsigned i = 0; i < 6; i++)
        remove_tree(node_names[i]);
}

/* The caller frees it. */
static char *shard_path(unsigned index)
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(&segment, index), name);
    return mem_printf("%s/%s", node_names[segment.slot[index]], name);
}

static void alter(unsigned index, uint64_t offset, enum mending mending)
{
    static const uint8_t polynomial[] = {0xf1, 0x76, 0xec, 0x05, 0x01};
    uint64_t volume = members_volume(store->members), head = shard_head_bytes(&segment);
    char *path = shard_path(index);
    struct writer file = load_file(path);

    for (size_t i = 0; i < (mending == KEEP_CRC ? sizeof polynomial : 1); i++)
        file.data[head + offset + i] ^= polynomial[i];
    shard_make_head(volume, &segment, index, file.data + head, file.data);
    assert_int_equal(shard_head_sound(volume, &segment, index, file.data), mending == KEEP_CRC);
    overwrite_file(path, 0, file.data, file.len);
    free(file.data);
    free(path);
}

/* In every sub-chunk, or a piggyback in another would still give the bytes away; and differently in
 * each, or the changes could cancel. Doing it again undoes it. */
static void alter_column(unsigned index, uint64_t column, enum mending mending)
{
    for (uint64_t sub_chunk = 0; sub_chunk < segment.shape.alpha; sub_chunk++)
        alter(index, sub_chunk * segment.sub_bytes + column + sub_chunk % 3, mending);
}

static void lose(uint64_t shards)
{
    FOR_EACH_BIT (index, shards) {
        char *path = shard_path(index);

        assert_ok(unlink(path));
        free(path);
    }
}

static struct heal_findings scrub(void)
{
    struct heal_findings found;

    assert_ok(heal_scrub(heal, NULL, &found));
    heal_paths_free(&found.lost_files);
    return found;
}

/* Nothing is left to find, and each half of the data comes back from the parity. */
static void assert_whole(void)
{
    reopen();
    assert_int_equal(scrub().errors_found, 0);
    lose(BIT(0) | BIT(1));
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    assert_int_equal(damage_of(store->members, &segment).damaged, 0);
}

static const struct harm {
    const char *name;
    uint64_t altered, lost;
    enum mending mending;
} harms[] = {
    {"a data shard", BIT(1), 0, KEEP_CRC},
    {"a parity", BIT(4), 0, KEEP_CRC},
    {"two data shards", BIT(0) | BIT(2), 0, KEEP_CRC},
    {"a data shard and a parity", BIT(1) | BIT(4), 0, KEEP_CRC},
    {"a data shard, with another lost", BIT(1), BIT(2), KEEP_CRC},
    {"a parity, with a data shard lost", BIT(4), BIT(2), KEEP_CRC},
    {"a data shard and a parity, with their heads", BIT(1) | BIT(4), 0, MEND_HEAD},
    {"a data shard with its head, and another lost", BIT(1), BIT(2), MEND_HEAD},
};

static void test_a_read_goes_around_them_and_a_scrub_mends_them(void **state)
{
    (void)state;
    for (const struct harm *harm = harms; harm < harms + COUNT_OF(harms); harm++) {
        print_message("%s\n", harm->name);
        start();
        FOR_EACH_BIT (index, harm->altered)
            alter_column(index, 5000 + index, harm->mending);
        lose(harm->lost);

        assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
        uint64_t blamed = damage_of(store->members, &segment).damaged;
        assert_int_equal(blamed & ~harm->altered, 0);
        assert_int_equal(blamed & low_bits(4), harm->altered & low_bits(4));

        reopen(); /* The scrub has to find them by itself. */
        struct heal_findings found = scrub();
        assert_true(found.errors_found > bit_count(harm->lost));
        assert_int_equal(found.errors_fixed, found.errors_found);
        assert_whole();
        finish();
    }
}

static void test_a_scrub_finds_altered_padding(void **state)
{
    (void)state;
    start();
    assert_true(segment.length < 4 * shard_payload_bytes(&segment) - 8);
    alter(3, shard_payload_bytes(&segment) - 8, KEEP_CRC);
    struct heal_findings found = scrub();
    assert_true(found.errors_found == 1 && found.errors_fixed == 1);
    assert_whole();
    finish();
}

static void test_a_scrub_checks_tags_with_a_node_away(void **state)
{
    (void)state;
    start();
    alter(1, 5000, KEEP_CRC);
    assert_ok(heal_node_offline(heal, node_names[segment.slot[2]], false));
    assert_int_equal(scrub().errors_fixed, 1);
    assert_ok(heal_node_online(heal, node_names[segment.slot[2]]));
    assert_whole();
    finish();
}

static void test_recoding_does_not_vouch_for_them(void **state)
{
    (void)state;
    start();
    alter(1, 5000, KEEP_CRC);
    assert_ok(heal_recode(heal, &(struct store_shape){.code = "rs"}, 0, NULL));
    assert_whole();
    assert_string_equal(segment.shape.code, "rs");
    finish();
}

static void test_recompressing_keeps_the_seed_of_shards_that_stay(void **state)
{
    struct settings changes = {.values[SETTING_COMPRESSION] = "zstd:1"};
    static uint8_t noise[SHARD], again[SHARD];
    struct store_run run;
    struct meta_inode inode;
    struct meta *meta;

    (void)state;
    start();
    rng_bytes(noise, sizeof noise);
    assert_ok(store_begin(store, STORE_GROW, sizeof noise, &meta));
    assert_ok(store_append(store, noise, sizeof noise, &run));
    assert_ok(meta_inode_get(meta, 2, &inode));
    assert_ok(meta_extent_put(
        meta, &inode, &(struct meta_extent){2, 0, run.length, run.segment, run.start, 0, 0}));
    assert_ok(meta_inode_update(meta, &inode));
    store_unlock(store);
    reopen();

    uint32_t salt = segment.salt;
    assert_ok(store_change_settings(store, &changes));
    assert_ok(recompress_segments(heal, NULL));
    reopen();
    assert_true(segment.salt == salt && segment.framing.level == 1);
    store_lock(store);
    assert_ok(store_read_unlock(store, &run, 1, again));
    assert_memory_equal(again, noise, sizeof noise);
    finish();
}

static void test_a_checkpoint_that_is_beyond_mending_is_replaced(void **state)
{
    (void)state;
    start();
    assert_ok(checkpoint_take(store->checkpointer));
    segment = store->members->root.checkpoint[0];
    FOR_EACH_BIT (index, low_bits(segment_width(&segment)))
        alter_column(index, index, KEEP_CRC);
    struct heal_findings found = scrub();
    assert_true(found.errors_found > 0 && found.errors_fixed == found.errors_found);

    heal_close(heal);
    assert_ok(store_close(store));
    store = NULL;
    delete_volume_file();
    assert_ok(store_recover("v", node_names, 6, false, &writing));
    assert_whole();
    finish();
}

static void test_too_many_give_an_error_and_are_left_alone(void **state)
{
    (void)state;
    start();
    uint32_t salt = segment.salt;
    FOR_EACH_BIT (index, low_bits(3))
        alter_column(index, 5000 + index, KEEP_CRC);
    assert_int_equal(check_bytes(store, 2, 4000, 2000, 1), -EIO);

    struct heal_findings found;
    assert_ok(heal_scrub(heal, NULL, &found));
    assert_true(found.errors_found > found.errors_fixed);
    assert_int_equal(found.lost_files.count, 1);
    heal_paths_free(&found.lost_files);
    assert_true(heal_recode(heal, &(struct store_shape){.code = "rs"}, 0, NULL) < 0);

    /* So the parity is still there, for when one of them is put back. */
    reopen();
    assert_int_equal(segment.salt, salt);
    alter_column(0, 5000, KEEP_CRC);
    assert_ok(check_bytes(store, 2, 0, FILE_BYTES, 1));
    finish();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_read_goes_around_them_and_a_scrub_mends_them),
        STORE_TEST(test_a_scrub_finds_altered_padding),
        STORE_TEST(test_a_scrub_checks_tags_with_a_node_away),
        STORE_TEST(test_recoding_does_not_vouch_for_them),
        STORE_TEST(test_recompressing_keeps_the_seed_of_shards_that_stay),
        STORE_TEST(test_a_checkpoint_that_is_beyond_mending_is_replaced),
        STORE_TEST(test_too_many_give_an_error_and_are_left_alone),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
