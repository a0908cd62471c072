/* Our recorder against SQLite's session extension, which defines what a changeset is. Both see the
 * same statements, each in a file of its own. */
#include "meta/changeset.h"
#include "tests/unit/meta_fixture.h"

#define RECORDER_TEST(test) cmocka_unit_test_setup_teardown(test, scratch_enter, scratch_leave)

/* A third file gets the changesets applied. */
static struct meta *ours, *theirs, *replica;
static sqlite3_session *session;
static uint64_t dice;

static unsigned below(unsigned limit)
{
    return (unsigned)(mix_u64(++dice) % limit);
}

static int is_recorded(void *arg, const char *table)
{
    (void)arg;
    return strcmp(table, "local") != 0 && strcmp(table, "note") != 0;
}

static void start_session(void)
{
    assert_ok(sqlite3session_create(theirs->db, "main", &session));
    sqlite3session_table_filter(session, is_recorded, NULL);
}

static void start(void)
{
    ours = sample_volume("a.db");
    theirs = sample_volume("b.db");
    replica = sample_volume("c.db");
    changes_free(theirs);
    start_session();
}

static void finish(void)
{
    sqlite3session_delete(session);
    meta_close(ours);
    meta_close(theirs);
    meta_close(replica);
}

static void run(char *sql)
{
    if (sql_script(ours, sql) || sql_script(theirs, sql))
        fail_msg("%s: %s", sql, meta_error(ours));
    free(sql);
}

static void print_value(FILE *out, sqlite3_value *value)
{
    fprintf(out, " %d:", value ? sqlite3_value_type(value) : 0);
    const uint8_t *bytes = value ? sqlite3_value_blob(value) : NULL;
    for (int i = 0; bytes && i < sqlite3_value_bytes(value); i++)
        fprintf(out, "%02x", bytes[i]);
}

static char *describe_change(sqlite3_changeset_iter *change)
{
    const char *table;
    unsigned char *key;
    int columns, operation, indirect;
    char *text;
    size_t len;
    FILE *out = open_memstream(&text, &len);

    assert_non_null(out);
    assert_ok(sqlite3changeset_op(change, &table, &columns, &operation, &indirect));
    assert_ok(sqlite3changeset_pk(change, &key, NULL));
    fprintf(out, "%s %d %d", table, operation, indirect);
    for (int column = 0; column < columns; column++) {
        sqlite3_value *old = NULL, *new = NULL;

        if (operation != SQLITE_INSERT)
            assert_ok(sqlite3changeset_old(change, column, &old));
        if (operation != SQLITE_DELETE)
            assert_ok(sqlite3changeset_new(change, column, &new));
        fprintf(out, " |%d", key[column]);
        print_value(out, old);
        print_value(out, new);
    }
    assert_ok(fclose(out));
    return text;
}

static int compare_texts(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

/* Sorted, since the order of the changes means nothing. */
static size_t describe(void *changes, size_t len, char ***texts)
{
    sqlite3_changeset_iter *change;
    size_t count = 0;

    *texts = NULL;
    assert_ok(sqlite3changeset_start(&change, (int)len, changes));
    while (sqlite3changeset_next(change) == SQLITE_ROW) {
        *texts = mem_grow(*texts, count, sizeof **texts);
        (*texts)[count++] = describe_change(change);
    }
    assert_ok(sqlite3changeset_finalize(change));
    if (count)
        qsort(*texts, count, sizeof **texts, compare_texts);
    return count;
}

/* Cut both, and return how many changes there were. */
static size_t assert_same_changes(void)
{
    char **got, **want, *before = all_rows(replica), *after = all_rows(ours);
    uint8_t *changes;
    void *model;
    size_t len;
    int model_len;

    assert_ok(meta_cut(ours, &changes, &len));
    assert_ok(sqlite3session_changeset(session, &model_len, &model));
    sqlite3session_delete(session);
    start_session();

    size_t count = describe(changes, len, &got);
    size_t wanted = describe(model, (size_t)model_len, &want);
    assert_int_equal(count, wanted);
    for (size_t i = 0; i < count && i < wanted; i++) {
        assert_string_equal(got[i], want[i]);
        free(got[i]);
        free(want[i]);
    }
    assert_int_equal(len, model_len);

    assert_ok(meta_apply(replica, changes, len, false));
    assert_ok(meta_apply(replica, changes, len, true));
    assert_rows(replica, before);
    assert_ok(meta_apply(replica, changes, len, false));
    assert_rows(replica, after);
    free(got);
    free(want);
    free(before);
    free(after);
    free(changes);
    sqlite3_free(model);
    return count;
}

/* Keys and values are few, so that a row often changes again, and back. */
static char *any_statement(void)
{
    static const char *const values[] = {
        "x''", "x'00'", "x'0001'", "zeroblob(127)", "zeroblob(128)", "'text'", "1.5", "-1", "''",
    };
    const char *value = values[below(COUNT_OF(values))];
    int a = (int)below(6) - 1, b = (int)below(4), c = (int)below(3);

    switch (below(14)) {
    case 0:
        return mem_printf("INSERT OR REPLACE INTO symlink VALUES (%d, %s, 0)", a, value);
    case 1:
        return mem_printf("UPDATE OR REPLACE symlink SET ino = %d WHERE ino = %d", b, a);
    case 2:
        return mem_printf("DELETE FROM symlink WHERE ino >= %d", a + 2);
    case 3:
    case 4:
        return mem_printf("INSERT INTO xattr VALUES (%d, zeroblob(%d), %s, 0)"
                          " ON CONFLICT DO UPDATE SET value = excluded.value",
                          b, c, value);
    case 5:
        return mem_printf("UPDATE OR REPLACE xattr SET name = zeroblob(%d) WHERE ino = %d", c, b);
    case 6:
        return mem_printf("DELETE FROM xattr WHERE ino = %d", b);
    case 7:
        return mem_printf("UPDATE inode SET size = %d << 60, uid = %d WHERE ino > %d", a, c, b);
    case 8:
        return mem_printf("INSERT OR IGNORE INTO cleanup VALUES (%d)", a);
    case 9:
        return mem_printf("DELETE FROM cleanup");
    case 10:
        return mem_printf("INSERT OR REPLACE INTO dirent VALUES (%d, x'6%d', %d, %d, 0)", c, b, a,
                          c);
    case 11:
        return mem_printf("UPDATE extent SET length = 100 + %d WHERE start >= %d", c, 100 * b);
    case 12:
        return mem_printf("UPDATE segment SET live = %d, layout = %s", b, value);
    default:
        return mem_printf("UPDATE local SET seq = %d", b);
    }
}

static void test_random_changes_give_the_same_changesets(void **state)
{
    size_t changes = 0;

    (void)state;
    start();
    for (unsigned round = 0; round < 300; round++) {
        for (unsigned left = below(20); left > 0; left--)
            run(any_statement());
        changes += assert_same_changes();
    }
    assert_true(changes > 1000);
    finish();
}

static void test_many_rows_and_long_values(void **state)
{
    (void)state;
    start();
    run(mem_printf("WITH RECURSIVE n(i) AS (SELECT 10 UNION SELECT i + 1 FROM n WHERE i < 3009)"
                   " INSERT INTO cleanup SELECT i << 32 FROM n"));
    run(mem_printf("DELETE FROM cleanup WHERE ino >> 32 >= 2010"));
    run(mem_printf("INSERT INTO xattr VALUES (1, x'61', zeroblob(16383), 0),"
                   " (1, x'62', zeroblob(16384), 0), (1, x'63', zeroblob(65536), 0)"));
    assert_int_equal(assert_same_changes(), 2003);
    run(mem_printf("DELETE FROM cleanup; UPDATE xattr SET value = x'01' WHERE ino = 1"));
    assert_int_equal(assert_same_changes(), 2003);
    assert_int_equal(assert_same_changes(), 0);
    finish();
}

static int count_compiled(void *count, int action, const char *a, const char *b, const char *c,
                          const char *d)
{
    (void)action, (void)a, (void)b, (void)c, (void)d;
    ++*(unsigned *)count;
    return SQLITE_OK;
}

/* SQLite asks the authorizer only while it compiles a statement. */
static void test_only_the_first_cut_compiles_a_statement(void **state)
{
    struct meta *meta = sample_volume("a.db");
    unsigned asked = 0;

    (void)state;
    assert_ok(sqlite3_set_authorizer(meta->db, count_compiled, &asked));
    for (unsigned cut = 0; cut < 2; cut++) {
        uint8_t *changes;
        size_t len;

        asked = 0;
        assert_ok(sql_run(meta, "UPDATE inode SET size = size + 1", SQL_NO_ARGS));
        assert_ok(meta_cut(meta, &changes, &len));
        assert_true(len > 0 && changeset_well_formed(changes, len));
        assert_int_equal(asked > 0, cut == 0);
        free(changes);
    }
    meta_close(meta);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RECORDER_TEST(test_random_changes_give_the_same_changesets),
        RECORDER_TEST(test_many_rows_and_long_values),
        RECORDER_TEST(test_only_the_first_cut_compiles_a_statement),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
