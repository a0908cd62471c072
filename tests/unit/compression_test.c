/* A volume that compresses. Its segments have eight frames. */
#include "fs/format/compress.h"
#include "fs/heal/compact.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/catalog.h"
#include "fs/store/census.h"
#include "fs/store/parts.h"
#include "fs/store/settings.h"
#include "tests/unit/order_fixture.h"

#include <unistd.h>

#define FRAME ((uint64_t)FRAME_BYTES_MAX)
#define RANDOM UINT8_MAX
#define QUARTER 3 /* Two bits of each byte, which compress to a third or less. */

static unsigned frames_until_short; /* That one is compressed without its last byte. */
static bool nothing_compresses;
static unsigned frames_decompressed;

__typeof__(compress_frame) __real_compress_frame, __wrap_compress_frame;
__typeof__(decompress_frame) __real_decompress_frame, __wrap_decompress_frame;

const uint8_t *__wrap_compress_frame(struct compressor *compressor, const uint8_t *plain,
                                     size_t len, size_t *compressed_len)
{
    if (nothing_compresses)
        return NULL;
    if (frames_until_short > 0 && --frames_until_short == 0)
        len--;
    return __real_compress_frame(compressor, plain, len, compressed_len);
}

bool __wrap_decompress_frame(const uint8_t *stored, size_t stored_len, uint8_t *plain,
                             size_t plain_len)
{
    frames_decompressed++;
    return __real_decompress_frame(stored, stored_len, plain, plain_len);
}

static void set_compression(const char *value)
{
    struct settings changes = {0};

    snprintf(changes.values[SETTING_COMPRESSION], SETTING_VALUE_BYTES, "%s", value);
    assert_ok(store_change_settings(store, &changes));
}

static void write_like(uint8_t bits, unsigned file, uint64_t offset, size_t len)
{
    written_bits = bits;
    write_at(file, offset, len);
}

static struct segment segment_at(unsigned file, uint64_t offset)
{
    uint64_t id = extent_at(file, offset).segment;
    struct segment segment;

    store_lock(store);
    int err = catalog_get(store_parts(store).catalog, id, &segment);
    store_unlock(store);
    assert_ok(err);
    return segment;
}

static struct census_totals totals(void)
{
    store_lock(store);
    struct census_totals now = *census_totals(store_parts(store).census);
    store_unlock(store);
    return now;
}

static int read_at(unsigned file, uint64_t offset, size_t len)
{
    uint8_t *got = mem_resize(NULL, len, 1);
    size_t done;

    int err = files_read(files, ino_of(file), offset, got, len, &done);
    free(got);
    return err;
}

static void recompress(const char *value)
{
    set_compression(value);
    assert_ok(heal_recompress(heal, &(struct store_shape){0}, 0, NULL));
}

static void delete_shard(const struct segment *segment, unsigned index)
{
    char name[NODE_NAME_BYTES];

    shard_name(shard_id_of(segment, index), name);
    char *path = mem_printf("n%u/%s", segment->slot[index], name);
    assert_ok(unlink(path));
    free(path);
}

/* `lost` has a letter for each file. */
static void assert_lost(struct heal_paths *list, const char *lost)
{
    assert_int_equal(list->count, strlen(lost));
    for (size_t i = 0; i < list->count; i++)
        assert_string_equal(list->paths[i], ((char[]){'/', lost[i], '\0'}));
}

static void assert_scrub_finds(uint64_t errors, const char *lost)
{
    struct heal_findings findings;

    assert_ok(heal_scrub(heal, NULL, &findings));
    assert_int_equal(findings.errors_found, errors);
    assert_int_equal(findings.errors_fixed, 0);
    assert_lost(&findings.lost_files, lost);
    heal_paths_free(&findings.lost_files);
}

static void assert_status_names(const char *lost)
{
    struct heal_status status;

    assert_ok(heal_status(heal, &status));
    assert_lost(&status.lost_files, lost);
    assert_int_equal(status.state == HEAL_FAILED, lost[0] != '\0');
    heal_status_free(&status);
}

static void test_a_frame_is_decompressed_once_for_many_small_reads(void **state)
{
    (void)state;
    set_compression("zstd");
    write_like(QUARTER, 0, 0, 2 * FRAME);
    seal();
    frames_decompressed = 0;
    for (uint64_t at = 0; at < 2 * FRAME; at += 5000)
        assert_ok(read_at(0, at, 5000));
    assert_int_equal(frames_decompressed, 2);
}

static void test_a_scattered_file_is_read_from_more_frames_than_are_held(void **state)
{
    (void)state;
    set_compression("zstd");
    written_bits = 1;
    for (uint64_t i = 0; i < 80; i++) {
        write_at(0, i * 37 % 80 * 100, 100);
        write_at(1, i * FRAME, FRAME);
        assert_ok(files_sync(files)); /* Or the pieces would be put in order. */
    }
    seal();
    frames_decompressed = 0;
    assert_ok(read_at(0, 0, 8000));
    assert_true(frames_decompressed > 64);
}

static void test_moving_and_repair_keep_the_stored_bytes(void **state)
{
    const char *added = "n3";

    (void)state;
    set_compression("zstd:2");
    write_like(QUARTER, 0, 0, 3 * FRAME + 5);
    write_like(RANDOM, 1, 0, 2 * FRAME);
    seal();
    struct segment before = segment_at(0, 0);
    set_compression("off");

    delete_shard(&before, 0);
    assert_files_are_right();
    frames_decompressed = 0;
    assert_ok(heal_repair(heal, NULL, &(struct heal_repair_counts){0}));
    assert_ok(heal_node_replace(heal, "n1", added, NULL));
    assert_ok(heal_recode(heal, &(struct store_shape){.k = 1, .r = 2}, 0, NULL));
    assert_int_equal(frames_decompressed, 0);

    struct segment after = segment_at(0, 0);
    assert_int_equal(after.shape.k, 1);
    assert_int_equal(after.length, before.length);
    assert_int_equal(after.framing.level, 2);
    assert_scrub_finds(0, "");
}

static void test_compaction_goes_by_stored_bytes_and_does_not_decompress_for_good(void **state)
{
    (void)state;
    set_compression("zstd:2");
    write_like(RANDOM, 0, 0, 2 * FRAME);
    write_like(QUARTER, 1, 0, 4 * FRAME);
    write_like(0, 2, 0, 2 * FRAME);
    seal();
    uint64_t stored = segment_at(0, 0).length;
    assert_int_equal(totals().stored_bytes, stored);

    /* The zeros took next to nothing, so df must not promise their length. */
    punch_at(2, 0, 2 * FRAME);
    assert_in_range(totals().dead_bytes, 1, 100);

    set_compression("off");
    punch_at(0, 0, 2 * FRAME);
    assert_int_equal(compact_reclaim(heal), 1);
    assert_int_equal(segment_at(1, 0).framing.level, 2);
    assert_in_range(totals().stored_bytes, 1, stored - 2 * FRAME);
    assert_int_equal(totals().dead_bytes, 0);
}

static void test_a_copy_that_would_take_more_room_is_not_made(void **state)
{
    (void)state;
    set_compression("zstd");
    write_like(QUARTER, 0, 0, 8 * FRAME);
    seal();
    uint64_t id = segment_at(0, 0).id;
    punch_at(0, 4 * FRAME, 4 * FRAME);

    nothing_compresses = true;
    int freed = compact_reclaim(heal);
    nothing_compresses = false;
    assert_true(freed >= 0);
    assert_int_equal(copied_bytes, 4 * FRAME);
    assert_int_equal(segment_at(0, 0).id, id);
    assert_int_equal(compact_reclaim(heal), 0);
}

static void test_recompressing_rewrites_only_what_changes(void **state)
{
    (void)state;
    write_like(QUARTER, 0, 0, 3 * FRAME);
    seal();
    write_like(RANDOM, 1, 0, 3 * FRAME);
    seal();
    const struct segment text = segment_at(0, 0), random = segment_at(1, 0);

    recompress("zstd");
    const struct segment packed = segment_at(0, 0);
    assert_int_equal(packed.id, text.id);
    assert_in_range(packed.length, 1, text.length / 2);
    assert_int_equal(segment_at(1, 0).salt, random.salt);
    assert_files_are_right();

    recompress("zstd");
    assert_int_equal(segment_at(0, 0).salt, packed.salt);
    recompress("zstd:4");
    assert_int_equal(segment_at(0, 0).framing.level, 4);
    recompress("off");
    assert_int_equal(segment_at(0, 0).length, text.length);
    assert_int_equal(segment_at(1, 0).salt, random.salt);
    assert_scrub_finds(0, "");
}

static struct store_data_usage usage(void)
{
    struct store_data_usage now;

    assert_ok(store_data_usage(store, &now));
    return now;
}

static void test_snapshots_and_clones_stay_shared_when_recompressed(void **state)
{
    static uint8_t before[4 * FRAME], after[4 * FRAME];
    struct files_entry top, snapshot, file;
    size_t done;

    (void)state;
    write_like(QUARTER, 0, 0, sizeof before);
    seal();
    share_at(1, 0, 0, 0);
    assert_ok(files_read(files, ino_of(0), 0, before, sizeof before, &done));
    assert_ok(snapshots_create(store, "s"));
    write_at(0, FRAME, FRAME);
    seal();
    assert_int_equal(usage().stored_bytes, 5 * FRAME);

    recompress("zstd");
    assert_int_equal(take_census().segments, 2);
    assert_int_equal(extent_at(0, 0).segment, extent_at(1, 0).segment);
    assert_int_equal(usage().data_bytes, 5 * FRAME);
    assert_int_equal(usage().stored_bytes, segment_at(0, 0).length + segment_at(0, FRAME).length);
    assert_in_range(usage().stored_bytes, 1, 2 * FRAME);

    assert_ok(files_lookup(files, META_ROOT_INO, ".snapshots", &top));
    assert_ok(files_lookup(files, top.st.st_ino, "s", &snapshot));
    assert_ok(files_lookup(files, snapshot.st.st_ino, "a", &file));
    assert_ok(files_read(files, file.st.st_ino, 0, after, sizeof after, &done));
    assert_memory_equal(after, before, sizeof before);
}

static void test_a_frame_of_the_wrong_length_loses_only_its_files(void **state)
{
    (void)state;
    set_compression("zstd");
    write_like(QUARTER, 0, 0, FRAME);
    write_at(1, 0, 100);
    write_at(2, 0, FRAME);
    write_at(3, 0, FRAME);
    frames_until_short = 2;
    seal();

    assert_scrub_finds(1, "bc");
    assert_status_names("bc");
    volume_reopen();
    assert_int_equal(read_at(1, 0, 1), -EIO);
    assert_ok(read_at(2, FRAME - 100, 100));
    assert_status_names("bc");

    /* Compaction must not copy junk, nor recompressing give it a sound frame. */
    punch_at(0, 0, FRAME);
    assert_true(compact_reclaim(heal) >= 0);
    set_compression("zstd:2");
    assert_int_equal(heal_recompress(heal, &(struct store_shape){0}, 0, NULL), -EIO);
    assert_int_equal(read_at(1, 0, 1), -EIO);

    punch_at(1, 0, 100);
    punch_at(2, 0, FRAME - 100);
    volume_reopen();
    assert_scrub_finds(0, "");
    assert_status_names("");
}

static void test_a_file_is_lost_with_any_shard_of_its_frames(void **state)
{
    (void)state;
    set_compression("zstd");
    write_like(QUARTER, 0, 0, FRAME);
    write_at(1, 0, 100); /* Its frame begins in the first shard, and ends in the second. */
    write_at(2, 0, 2 * FRAME - 100);
    seal();
    struct segment segment = segment_at(0, 0);
    delete_shard(&segment, 1);
    delete_shard(&segment, 2);
    volume_reopen();

    assert_ok(read_at(0, 0, FRAME));
    assert_int_equal(read_at(1, 0, 100), -EIO);
    assert_status_names("bc");
    punch_at(1, 0, 100);
    punch_at(2, 0, 2 * FRAME);
}

static void test_only_known_values_are_taken(void **state)
{
    static const char *const wrong[] = {"on",      "zstd:",   "zstd:0",  "zstd:20", "zstd:01",
                                        "zstd:-1", "zstd:1 ", "zstd:1x", "ZSTD",    "off:1"};
    char value[SETTING_VALUE_BYTES];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        if (!setting_parse(SETTING_COMPRESSION, wrong[i], value))
            fail_msg("'%s' was taken", wrong[i]);
    assert_null(setting_parse(SETTING_COMPRESSION, "zstd:19", value));
    assert_int_equal(setting_compression_level(value), 19);
    assert_null(setting_parse(SETTING_COMPRESSION, "zstd", value));
    assert_string_equal(value, "zstd:1");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ORDER_TEST(test_a_frame_is_decompressed_once_for_many_small_reads),
        ORDER_TEST(test_a_scattered_file_is_read_from_more_frames_than_are_held),
        ORDER_TEST(test_moving_and_repair_keep_the_stored_bytes),
        ORDER_TEST(test_compaction_goes_by_stored_bytes_and_does_not_decompress_for_good),
        ORDER_TEST(test_a_copy_that_would_take_more_room_is_not_made),
        ORDER_TEST(test_recompressing_rewrites_only_what_changes),
        ORDER_TEST(test_snapshots_and_clones_stay_shared_when_recompressed),
        ORDER_TEST(test_a_frame_of_the_wrong_length_loses_only_its_files),
        ORDER_TEST(test_a_file_is_lost_with_any_shard_of_its_frames),
        cmocka_unit_test(test_only_known_values_are_taken),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
