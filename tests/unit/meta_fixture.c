#include "tests/unit/meta_fixture.h"

#include "meta/dirent.h"
#include "meta/extent.h"
#include "meta/xattr.h"

#include <sys/stat.h>
#include <unistd.h>

struct meta *empty_volume(const char *path)
{
    struct meta *meta;

    assert_true(unlink(path) == 0 || errno == ENOENT);
    assert_ok(meta_open(path, META_CREATE, &meta));
    return meta;
}

static void add_name(struct meta *meta, uint64_t dir, const char *name, struct meta_inode inode)
{
    struct meta_inode parent;

    assert_ok(meta_inode_get(meta, dir, &parent));
    assert_ok(meta_dirent_insert(meta, dir, name, inode.ino, parent.next_cookie++));
    parent.nlink += S_ISDIR(inode.mode);
    assert_ok(meta_inode_update(meta, &parent));
}

static void add(struct meta *meta, uint64_t dir, const char *name, struct meta_inode inode)
{
    if (S_ISDIR(inode.mode)) {
        inode.parent = dir;
        inode.next_cookie = META_FIRST_COOKIE;
    }
    assert_ok(meta_inode_insert(meta, &inode));
    add_name(meta, dir, name, inode);
}

struct meta *sample_volume(const char *path)
{
    struct meta *meta = empty_volume(path);
    struct meta_inode file = {.ino = 4, .mode = S_IFREG | 0644, .nlink = 2, .size = 500};
    uint64_t first;

    file.mtime = (struct timespec){-86400, 999999999};
    assert_ok(meta_seed(meta, 1000, 100, (struct timespec){1, 2}));
    assert_ok(meta_inode_reserve(meta, 4, &first));
    assert_int_equal(first, 2);
    assert_ok(meta_segment_insert(meta, &(struct meta_segment){.id = 7, .length = 1000}));
    assert_ok(meta_node_add_used(meta, 0, 1000));
    for (uint64_t start = 0; start < 500; start += 200)
        assert_ok(
            meta_extent_put(meta, &file, &(struct meta_extent){4, start, 100, 7, start, 0, 0}));

    add(meta, 1, "a", (struct meta_inode){.ino = 2, .mode = S_IFDIR | 0755, .nlink = 2});
    add(meta, 2, "b", (struct meta_inode){.ino = 3, .mode = S_IFDIR | 0755, .nlink = 2});
    add(meta, 3, "f", file);
    add_name(meta, 1, "g", file);
    add(meta, 1, "link", (struct meta_inode){.ino = 5, .mode = S_IFLNK, .nlink = 1, .size = 3});
    assert_ok(meta_symlink_insert(meta, 5, "a/b"));
    assert_ok(meta_xattr_set(meta, 4, "user.empty", NULL, 0));
    save(meta, 1, NULL, NULL);
    return meta;
}

void save(struct meta *meta, uint64_t seq, uint8_t **changes, size_t *len)
{
    uint8_t *cut;
    size_t cut_len;

    assert_ok(meta_cut(meta, &cut, &cut_len));
    assert_ok(meta_save(meta, (struct meta_position){.epoch = 9, .seq = seq}, NULL, 0));
    if (changes) {
        *changes = cut;
        *len = cut_len;
    } else {
        free(cut);
    }
}

static void print_rows(struct meta *meta, const char *sql, FILE *out)
{
    sqlite3_stmt *rows;
    int result;

    if (sqlite3_prepare_v2(meta->db, sql, -1, &rows, NULL))
        fail_msg("%s: %s", sql, sqlite3_errmsg(meta->db));
    while ((result = sqlite3_step(rows)) == SQLITE_ROW)
        for (int i = 0, count = sqlite3_column_count(rows); i < count; i++)
            fprintf(out, "%s%c", sqlite3_column_text(rows, i), i + 1 < count ? '|' : ';');
    assert_int_equal(result, SQLITE_DONE);
    assert_ok(sqlite3_finalize(rows));
}

char *query(struct meta *meta, const char *sql)
{
    char *text;
    size_t len;
    FILE *out = open_memstream(&text, &len);

    assert_non_null(out);
    print_rows(meta, sql, out);
    assert_ok(fclose(out));
    return text;
}

char *all_rows(struct meta *meta)
{
    char *text = mem_printf("rows");

    for (unsigned i = 0; i < schema_table_count; i++) {
        char *sql = mem_printf("SELECT * FROM %s NOT INDEXED", schema_tables[i].name);
        char *rows = query(meta, sql), *before = text;
        text = mem_printf("%s\n%s", before, rows);
        free(before);
        free(rows);
        free(sql);
    }
    return text;
}

void assert_query(struct meta *meta, const char *sql, const char *want)
{
    char *got = query(meta, sql);

    if (strcmp(got, want) != 0)
        fail_msg("%s: got %s, want %s", sql, got, want);
    free(got);
}

void assert_rows(struct meta *meta, const char *want)
{
    char *got = all_rows(meta);

    assert_string_equal(got, want);
    free(got);
}
