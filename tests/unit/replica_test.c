/* Streams from the order fixture's volume to a second one. PIGGYFS_HISTORIES multiplies the work.
 */
#include "fs/base/bytes.h"
#include "fs/base/log.h"
#include "fs/format/token.h"
#include "fs/replica/item.h"
#include "fs/replica/receive.h"
#include "fs/replica/send.h"
#include "fs/snapshots/snapshots.h"
#include "fs/store/rewrite.h"
#include "tests/unit/history.h"

#define OPENING_BYTES 12
#define PIECE_HEAD_BYTES 12
#define CHAIN 8
#define FORGERIES 150

static struct store *replica;

static uint64_t rounds(void)
{
    const char *asked = getenv("PIGGYFS_HISTORIES");

    return asked ? strtoull(asked, NULL, 10) : 1;
}

static void open_replica(enum store_mode mode, bool undo_receive)
{
    struct store_options options = {
        .mode = mode, .inline_work = true, .undo_receive = undo_receive};

    assert_ok(store_open("replica", &options, &replica));
}

/* It has another shape than its source. */
static void make_replica(void)
{
    const char *nodes[] = {"r0", "r1"};
    struct store_shape shape = {.k = 1, .r = 1};

    assert_ok(store_shape_settle(&shape, COUNT_OF(nodes)));
    assert_ok(store_create("replica", nodes, COUNT_OF(nodes), &shape, 128 * KIB,
                           &(struct store_options){.inline_work = true}));
    open_replica(STORE_WRITE, false);
}

static int append(void *stream, const void *data, size_t len)
{
    write_bytes(stream, data, len);
    return 0;
}

static struct writer sent(const char *name, const char *from, const char *token)
{
    struct writer stream = {0};

    assert_ok(send_snapshot(store, files, &(struct send_request){name, from, token},
                            (struct stream_sink){append, &stream}));
    return stream;
}

/* In pieces of any length, as from a pipe. */
static int give(void *arg, void *data, size_t len, size_t *done)
{
    struct reader *in = arg;

    *done = min_u64(min_u64(len, in->left), 1 + history_below(100000));
    memcpy(data, read_bytes(in, *done), *done);
    return 0;
}

static int receive_bytes(const uint8_t *data, size_t len, bool force)
{
    struct reader in = {.data = data, .left = len};
    struct reception *reception = NULL;

    int err = receive_open((struct stream_source){give, &in}, &reception);
    if (!err)
        err = receive_run(replica, reception, force);
    receive_close(reception);
    return err;
}

/* Frees the stream. */
static int receive(struct writer stream, bool force)
{
    int err = receive_bytes(stream.data, stream.len, force);

    free(stream.data);
    return err;
}

/* False if no receive is unfinished. */
static bool get_token(char token[TOKEN_BYTES])
{
    struct meta_receiving receiving;

    int err = meta_receiving_get(store_lock(replica), &receiving);
    store_unlock(replica);
    assert_ok(err);
    token_write(&receiving.place, token);
    return receiving.undo_view != 0;
}

/* With `name` NULL, the live tree. */
static void assert_replica_shows(const char *name, const struct plain_tree *tree)
{
    struct files_entry root = {0};
    struct files *copy;

    assert_ok(files_open(replica, &copy));
    if (name)
        assert_ok(files_lookup(copy, FILES_SNAPSHOTS_INO, name, &root));
    if (tree->inodes[0].ino)
        assert_view_equals(copy, root.st.st_ino >> META_INO_BITS, tree);
    else
        assert_int_equal(files_lookup(copy, META_ROOT_INO, HISTORY_DIR, &root), -ENOENT);
    assert_ok(files_close(copy));
}

/* As a read-only mount sees it, which leaves the receive unfinished. */
static void assert_reader_sees(const struct plain_tree *tree)
{
    store_abandon(replica);
    open_replica(STORE_READ, true);
    assert_replica_shows(NULL, tree);
    assert_rows_are_sound(replica);
    assert_ok(store_close(replica));
    open_replica(STORE_WRITE, false);
}

/* Something that no plain copy knows of, with a number that the source may use as well. */
static void meddle_with_replica(void)
{
    struct files_entry entry;
    struct files *copy;

    assert_ok(files_open(replica, &copy));
    assert_ok(files_make(copy, META_ROOT_INO, "own",
                         &(struct files_new){.mode = S_IFLNK, .target = "own"}, &entry));
    assert_ok(files_close(copy));
}

/* The stream may be cut or damaged several times, and is then resumed or sent again. */
static void transfer_roughly(const char *name, const char *from, const struct plain_tree *before,
                             bool force)
{
    struct writer stream = sent(name, from, NULL);
    char token[TOKEN_BYTES];

    for (uint64_t left = history_below(3); left > 0; left--) {
        size_t at = history_below(stream.len);
        bool cuts = history_below(2);

        stream.data[at] ^= 0x10;
        assert_true(receive_bytes(stream.data, cuts ? at : stream.len, force) < 0);
        free(stream.data);
        assert_reader_sees(before);
        bool resumes = get_token(token) && history_below(4);
        if (get_token(token) && !resumes && history_below(2)) {
            assert_ok(store_close(replica));
            open_replica(STORE_WRITE, true);
            assert_false(get_token(token));
        }
        stream = resumes ? sent(name, NULL, token) : sent(name, from, NULL);
    }
    assert_ok(receive(stream, force));
    assert_false(get_token(token));
}

static void replicate_one_history(uint64_t seed)
{
    struct plain_tree live, trees[CHAIN + 1] = {0};
    char names[CHAIN + 1][8];

    make_replica();
    history_begin(seed, &live);
    for (unsigned i = 1; i <= CHAIN; i++) {
        unsigned base = i > 2 && !history_below(4) ? i - 2 : i - 1;
        bool meddles = i > 1 && !history_below(4);

        for (unsigned step = 0; step < 60; step++)
            history_step(&live, &live, META_LIVE_VIEW);
        if (i % 2) {
            write_at(0, history_below(SEGMENT),
                     3 * SEGMENT); /* So that a stream has many pieces. */
            idle();
        }
        snprintf(names[i], sizeof names[i], "s%u", i);
        assert_ok(snapshots_create(store, names[i]));
        plain_copy(&trees[i], &live);

        if (meddles)
            meddle_with_replica();
        bool force = meddles || base != i - 1;
        if (force)
            assert_int_equal(receive(sent(names[i], names[base], NULL), false), -ENOTEMPTY);
        transfer_roughly(names[i], base ? names[base] : NULL, &trees[i - 1], force);
        assert_replica_shows(NULL, &live);
        assert_rows_are_sound(replica);
    }
    for (unsigned i = 1; i <= CHAIN; i++) {
        assert_replica_shows(names[i], &trees[i]);
        plain_free(&trees[i]);
    }
    plain_free(&live);
    assert_ok(store_close(replica));
}

static void test_chains_of_random_histories_arrive_whole(void **state)
{
    log_set_sink(LOG_TO_NOWHERE);
    for (uint64_t seed = 1; seed <= 2 * rounds(); seed++) {
        assert_ok(volume_make(state));
        replicate_one_history(seed);
        assert_ok(volume_remove(state));
    }
}

static void mend_checksums(struct writer *stream)
{
    uint32_t crc = 0;

    for (size_t at = OPENING_BYTES; at < stream->len;) {
        size_t len = PIECE_HEAD_BYTES + bytes_load(stream->data + at + 8, 4);

        crc = crc32c(crc, stream->data + at, len);
        bytes_store(stream->data + at + len, crc, 4);
        at += len + 4;
    }
}

static bool refuse_change(void *arg, enum snapshot_change change, const char *path,
                          const char *old_path)
{
    (void)arg, (void)old_path;
    fail_msg("change %d of %s has stayed", change, path);
    return false;
}

/* With no file data in it, every byte of the stream means something to the tree. */
static void test_a_forged_stream_is_undone_or_gives_a_sound_tree(void **state)
{
    struct plain_tree live, old = {0};
    unsigned invalid = 0;
    struct stat st;

    (void)state;
    log_set_sink(LOG_TO_NOWHERE);
    make_replica();
    history_begin(3, &live);
    for (unsigned turn = 0; turn < 2; turn++) {
        plain_copy(&old, &live);
        for (unsigned step = 0; step < 200; step++)
            history_step(&live, &live, META_LIVE_VIEW);
        for (unsigned i = 0; i < PLAIN_INODES && turn == 1; i++)
            if (S_ISREG(live.inodes[i].mode))
                assert_ok(files_setattr(files, live.inodes[i].ino, FILES_SET_SIZE,
                                        &(struct stat){.st_size = 3}, &st));
        assert_ok(snapshots_create(store, turn ? "new" : "old"));
    }
    assert_ok(receive(sent("old", NULL, NULL), false));

    for (uint64_t round = 0; round < FORGERIES * rounds(); round++) {
        struct writer stream = sent("new", "old", NULL);
        size_t items = OPENING_BYTES + 2 * PIECE_HEAD_BYTES + 4 +
                       bytes_load(stream.data + OPENING_BYTES + 8, 4);
        size_t at = items + history_below(stream.len - 4 - items);

        /* Small numbers are inodes, kinds and counts. Most zeros are the high bytes of one. */
        while (at + 5 < stream.len && (stream.data[at] == 0 || stream.data[at] > 40))
            at++;
        stream.data[at] = (uint8_t)history_below(history_below(2) ? 12 : 40);
        mend_checksums(&stream);

        int err = receive(stream, false);
        if (err == STREAM_INVALID)
            invalid++;
        if (err && err != STREAM_INVALID) {
            assert_ok(store_close(replica));
            open_replica(STORE_WRITE, true);
        }
        assert_rows_are_sound(replica);
        if (!err) {
            assert_ok(snapshots_restore(replica, "old", false));
            assert_ok(snapshots_delete(replica, "new"));
        }
        assert_ok(snapshots_diff(replica, "old", NULL,
                                 (struct snapshot_change_sink){refuse_change, NULL}));
        assert_replica_shows(NULL, &old);
    }
    assert_true(invalid > FORGERIES / 4);
    plain_free(&live);
    plain_free(&old);
    assert_ok(store_close(replica));
}

static void test_an_incremental_stream_is_little_more_than_what_changed(void **state)
{
    const size_t block = 4 * KIB, blocks = 200;

    (void)state;
    write_at(0, 0, 8 * SEGMENT);
    write_at(1, 0, SEGMENT);
    assert_ok(snapshots_create(store, "old"));
    assert_ok(files_accessed(files, ino_of(1)));
    assert_ok(snapshots_create(store, "read"));
    for (size_t i = 0; i < blocks; i++)
        write_at(0, 3 * i * block, block);
    punch_at(0, 6 * SEGMENT, SEGMENT);
    assert_ok(snapshots_create(store, "new"));
    assert_ok(heal_recode(heal, &(struct store_shape){0}, 64 * KIB, NULL)); /* All bytes move. */

    struct writer nothing = sent("read", "old", NULL), changes = sent("new", "old", NULL);
    assert_in_range(nothing.len, 1, 128);
    assert_in_range(changes.len, blocks * block, blocks * block * 101 / 100);
    free(nothing.data);
    free(changes.data);
}

/* The replica is left as by a crash in the middle of a truncation, which its source has finished.
 */
static void test_bytes_that_were_cut_off_do_not_come_back(void **state)
{
    struct meta_inode inode;
    struct files *copy;
    struct meta *meta;
    struct stat st;
    uint8_t got[KIB], zeros[KIB] = {0};
    size_t done;

    (void)state;
    make_replica();
    struct files_entry file;
    assert_ok(files_make(files, META_ROOT_INO, "cut", &(struct files_new){.mode = S_IFREG}, &file));
    uint64_t ino = file.st.st_ino;
    assert_ok(files_write(files, ino, 0, "old", 3, &done));
    assert_ok(snapshots_create(store, "full"));
    assert_ok(receive(sent("full", NULL, NULL), false));
    assert_ok(files_setattr(files, ino, FILES_SET_SIZE, &(struct stat){0}, &st));
    assert_ok(snapshots_create(store, "cut"));
    assert_ok(files_setattr(files, ino, FILES_SET_SIZE, &(struct stat){.st_size = KIB}, &st));
    assert_ok(snapshots_create(store, "grown"));

    struct meta_snapshot cut;
    int err = meta_snapshot_named(store_lock(store), "cut", &cut);
    store_unlock(store);
    assert_ok(err);
    assert_ok(store_begin(replica, STORE_SHRINK, 0, &meta));
    assert_ok(meta_inode_get(meta, ino, &inode));
    inode.size = 0;
    assert_ok(meta_inode_update(meta, &inode));
    assert_ok(meta_cleanup_add(meta, ino));
    assert_ok(meta_snapshot_add(meta, &cut));
    store_unlock(replica);

    assert_ok(receive(sent("grown", "cut", NULL), false));
    assert_ok(files_open(replica, &copy));
    assert_ok(files_read(copy, ino, 0, got, sizeof got, &done));
    assert_int_equal(done, sizeof got);
    assert_memory_equal(got, zeros, sizeof got);
    assert_ok(files_close(copy));
    assert_rows_are_sound(replica);
    assert_ok(store_close(replica));
}

static void put_directory(struct stream_out *out, uint64_t ino, uint64_t parent)
{
    struct meta_name name = {.dir = parent, .cookie = META_FIRST_COOKIE, .text = "loop"};
    struct meta_inode inode = {
        .mode = S_IFDIR, .nlink = 3, .parent = parent, .next_cookie = META_FIRST_COOKIE + 1};

    item_put(out, &(struct item){.kind = ITEM_INODE,
                                 .ino = ino,
                                 .version = {.inode = inode, .names = &name, .name_count = 1},
                                 .flags = ITEM_FRESH | REWRITE_NAMES});
}

/* Each of them is sound by itself. */
static void test_two_directories_inside_each_other_are_refused(void **state)
{
    struct writer stream = {0};
    struct stream_out out;

    (void)state;
    make_replica();
    stream_out_open(&out, (struct stream_sink){append, &stream});
    item_put_header(&out,
                    &(struct item_header){.snapshot = {.name = "a", .id = {1}}, .ino_limit = 9});
    put_directory(&out, 2, 3);
    put_directory(&out, 3, 2);
    item_put(&out, &(struct item){.kind = ITEM_END});
    stream_flush(&out);
    stream_out_close(&out);
    assert_int_equal(receive(stream, false), STREAM_INVALID);
    assert_rows_are_sound(replica);
    assert_ok(store_close(replica));
}

static int try_deleting(void *arg, const void *data, size_t len)
{
    (void)arg, (void)data, (void)len;
    assert_int_equal(snapshots_delete(store, "old"), -EBUSY);
    assert_int_equal(snapshots_delete(store, "new"), -EBUSY);
    return -EPIPE;
}

static void test_snapshots_that_a_stream_needs_cannot_be_deleted(void **state)
{
    char token[TOKEN_BYTES];

    (void)state;
    make_replica();
    assert_ok(snapshots_create(store, "old"));
    write_at(0, 0, 8 * SEGMENT);
    assert_ok(snapshots_create(store, "new"));
    assert_ok(receive(sent("old", NULL, NULL), false));

    struct writer stream = sent("new", "old", NULL);
    stream.len /= 2;
    assert_int_equal(receive(stream, false), STREAM_CUT);
    assert_int_equal(snapshots_delete(replica, "old"), -EBUSY);
    assert_int_equal(snapshots_create(replica, "half"), -EBUSY);
    assert_true(get_token(token));
    stream = sent("new", NULL, token);
    assert_in_range(stream.len, 4 * SEGMENT, 7 * SEGMENT);
    assert_ok(receive(stream, false));
    assert_ok(snapshots_delete(replica, "old"));
    assert_ok(store_close(replica));

    assert_int_equal(send_snapshot(store, files, &(struct send_request){"new", "old", NULL},
                                   (struct stream_sink){try_deleting, NULL}),
                     -EPIPE);
    assert_ok(snapshots_delete(store, "old"));
    assert_ok(snapshots_delete(store, "new"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ORDER_TEST(test_an_incremental_stream_is_little_more_than_what_changed),
        ORDER_TEST(test_snapshots_that_a_stream_needs_cannot_be_deleted),
        ORDER_TEST(test_bytes_that_were_cut_off_do_not_come_back),
        ORDER_TEST(test_two_directories_inside_each_other_are_refused),
        ORDER_TEST(test_a_forged_stream_is_undone_or_gives_a_sound_tree),
        cmocka_unit_test(test_chains_of_random_histories_arrive_whole),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
