/* What receive reads: a stream's pieces, and the items that sound pieces may hold. */
#include "tests/fuzz/fuzz.h"

#include "fs/files/files.h"
#include "fs/format/token.h"
#include "fs/replica/item.h"
#include "fs/store/rewrite.h"

#include <stdlib.h>
#include <string.h>

static int append(void *out, const void *data, size_t len)
{
    write_bytes(out, data, len);
    return 0;
}

static int give(void *arg, void *data, size_t len, size_t *done)
{
    struct reader *in = arg;

    *done = min_u64(len, in->left);
    if (*done)
        memcpy(data, read_bytes(in, *done), *done);
    return 0;
}

static void check_inode(const struct version *version)
{
    REQUIRE(version->inode.size <= FILES_SIZE_MAX && version->inode.nlink > 0);
    REQUIRE((version->target != NULL) == S_ISLNK(version->inode.mode));
    for (size_t i = 0; i < version->name_count; i++)
        REQUIRE(version->names[i].text[0] && !strchr(version->names[i].text, '/') &&
                version->names[i].dir == meta_live_ino(version->names[i].dir));
}

static void run_pieces(const uint8_t *data, size_t len)
{
    struct reader source = {.data = data, .left = len};
    struct item_reader reader;
    struct item item;
    uint64_t ino = 0, size = 0;

    item_reader_open(&reader, (struct stream_source){give, &source});
    do {
        item_get(&reader, &item);
        if (item.kind == ITEM_INODE || item.kind == ITEM_REMOVE) {
            REQUIRE(item.ino > ino && item.ino == meta_live_ino(item.ino));
            ino = item.ino;
            size = S_ISREG(item.version.inode.mode) ? item.version.inode.size : 0;
        } else if (item.kind != ITEM_END) {
            REQUIRE(item.ino == ino && item.start < size && item.length <= size - item.start);
        }
        if (item.kind == ITEM_INODE)
            check_inode(&item.version);
        for (uint64_t left = item.kind == ITEM_DATA ? item.length : 0; left && !reader.in.err;) {
            size_t part = min_u64(left, STREAM_PIECE_MAX);
            stream_take(&reader.in, &part);
            left -= part;
        }
        version_free(&item.version);
    } while (item.kind != ITEM_END);
    REQUIRE(reader.in.err || source.left == 0);
    stream_in_close(&reader.in);
}

/* Chance would never find a checksum, so these bytes are given sound ones. */
static void run_items(const uint8_t *data, size_t len)
{
    struct writer stream = {0};
    struct stream_out out;

    stream_out_open(&out, (struct stream_sink){append, &stream});
    stream_put(&out, data, len / 2);
    stream_flush(&out);
    stream_put(&out, data + len / 2, len - len / 2);
    stream_flush(&out);
    stream_out_close(&out);
    run_pieces(stream.data, stream.len);
    free(stream.data);
}

static struct writer sample_stream(void)
{
    static const mode_t types[] = {S_IFDIR, S_IFLNK, S_IFCHR, S_IFREG};
    struct meta_name name = {.dir = META_ROOT_INO, .cookie = 3, .text = "name"};
    struct version_xattr xattr = {"user.a", "b", 1};
    struct writer stream = {0};
    struct stream_out out;

    stream_out_open(&out, (struct stream_sink){append, &stream});
    item_put_header(&out,
                    &(struct item_header){.snapshot = {.name = "a", .id = {1}}, .ino_limit = 99});
    item_put(&out, &(struct item){.kind = ITEM_REMOVE, .ino = 2});
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        struct version version = {
            .inode = {.mode = types[i], .nlink = 1, .size = 9, .parent = 1, .next_cookie = 3},
            .target = "target",
            .names = &name,
            .name_count = 1,
            .xattrs = &xattr,
            .xattr_count = 1,
        };
        item_put(&out, &(struct item){.kind = ITEM_INODE,
                                      .ino = 3 + i,
                                      .version = version,
                                      .flags = REWRITE_NAMES | REWRITE_XATTRS});
    }
    item_put(&out, &(struct item){.kind = ITEM_HOLE, .length = 2});
    item_put(&out, &(struct item){.kind = ITEM_DATA, .start = 3, .length = 4});
    stream_put(&out, "data", 4);
    item_put(&out, &(struct item){.kind = ITEM_END});
    stream_flush(&out);
    stream_out_close(&out);
    return stream;
}

static void seed_pieces(void)
{
    struct writer stream = sample_stream();

    fuzz_seed_written(&stream);
}

static void seed_items(void)
{
    struct writer stream = sample_stream(), items = {0};
    struct reader source = {.data = stream.data, .left = stream.len};
    struct stream_in in;

    stream_in_open(&in, (struct stream_source){give, &source});
    while (!in.err) {
        size_t len = STREAM_PIECE_MAX;
        const void *bytes = stream_take(&in, &len);
        write_bytes(&items, bytes, len);
    }
    stream_in_close(&in);
    free(stream.data);
    fuzz_seed_written(&items);
}

static void run_token(const uint8_t *data, size_t len)
{
    char *text = mem_zalloc(len + 1, 1), again[TOKEN_BYTES];
    struct meta_stream_place place;

    if (len)
        memcpy(text, data, len);
    if (token_read(text, &place)) {
        token_write(&place, again);
        REQUIRE(strcmp(text, again) == 0);
    }
    free(text);
}

static void seed_token(void)
{
    char token[TOKEN_BYTES];

    token_write(&(struct meta_stream_place){.id = {1}, .ino = 5, .offset = 7}, token);
    fuzz_seed(token, strlen(token));
}

const struct target stream_targets[] = {
    {"stream-pieces", run_pieces, seed_pieces},
    {"stream-items", run_items, seed_items},
    {"token", run_token, seed_token},
    {0},
};
