/* A run of appends is kept in memory. It must cost no statements, and nobody may be able to tell.
 */
#include "meta/changes.h"
#include "meta/private.h"
#include "tests/unit/files_fixture.h"

#define FILE_BYTES_MAX (2 * MIB) /* Several segments. */

static int count_statement(unsigned event, void *count, void *stmt, void *text)
{
    (void)event, (void)stmt, (void)text;
    ++*(unsigned *)count;
    return 0;
}

static void count_statements(unsigned *count)
{
    int result = sqlite3_trace_v2(store_lock(store)->db, count ? SQLITE_TRACE_STMT : 0,
                                  count_statement, count);

    store_unlock(store);
    assert_ok(result);
}

static void put(uint64_t ino, uint64_t offset, const void *data, size_t len)
{
    size_t done;

    assert_ok(files_write(files, ino, offset, data, len, &done));
    assert_int_equal(done, len);
}

static void assert_holds(uint64_t ino, const uint8_t *want, size_t len)
{
    static uint8_t got[FILE_BYTES_MAX];
    size_t done;

    assert_int_equal(stat_of(ino).st_size, len);
    assert_ok(files_read(files, ino, 0, got, sizeof got, &done));
    assert_int_equal(done, len);
    assert_memory_equal(got, want, len);
}

static void test_appends_take_no_statement_and_are_committed(void **state)
{
    uint64_t ino = make(ROOT, "log", S_IFREG | 0644);
    uint32_t numbers[1000] = {0};
    unsigned statements = 0;

    (void)state;
    put(ino, 0, &numbers[0], sizeof numbers[0]);
    count_statements(&statements);
    for (uint32_t i = 1; i < COUNT_OF(numbers); i++) {
        numbers[i] = i;
        put(ino, i * sizeof i, &i, sizeof i);
    }
    struct stat before = stat_of(ino);
    count_statements(NULL);
    assert_int_equal(statements, 0);

    volume_crash(STORE_WRITE);
    struct stat after = stat_of(ino);
    assert_holds(ino, (uint8_t *)numbers, sizeof numbers);
    assert_int_equal(after.st_blocks, before.st_blocks);
    assert_memory_equal(&after.st_mtim, &before.st_mtim, sizeof after.st_mtim);
}

/* The fixture's check of the tree covers the counts of allocated and live bytes. */
static void test_a_run_may_be_broken_by_anything(void **state)
{
    static uint8_t want[2][FILE_BYTES_MAX];
    uint64_t inos[2] = {make(ROOT, "a", S_IFREG | 0644), make(ROOT, "b", S_IFREG | 0644)};
    size_t sizes[2] = {0};
    unsigned at = 0;
    struct stat st;

    (void)state;
    for (uint64_t step = 1; step < 1500; step++) {
        uint64_t dice = mix_u64(step), ino = inos[at];
        size_t len = 1 + (dice >> 8) % 3000, offset = sizes[at];

        switch (dice % 40) {
        case 0:
            at = 1 - at;
            continue;
        case 1:
            assert_holds(ino, want[at], sizes[at]);
            continue;
        case 2:
            sizes[at] = sub_or_0(sizes[at], len);
            memset(want[at] + sizes[at], 0, len);
            assert_ok(files_setattr(files, ino, FILES_SET_SIZE,
                                    &(struct stat){.st_size = (off_t)sizes[at]}, &st));
            continue;
        case 3:
            assert_ok(files_sync(files));
            continue;
        case 4:
            offset = sub_or_0(offset, len / 2); /* Over the end. */
            break;
        case 5:
            offset += 100; /* After a hole. */
            break;
        case 6:
            offset /= 2;
            break;
        default:
            break;
        }
        assert_true(offset + len <= FILE_BYTES_MAX);
        memset(want[at] + offset, (int)step, len);
        put(ino, offset, want[at] + offset, len);
        sizes[at] = max_u64(sizes[at], offset + len);
    }
    volume_crash(STORE_WRITE);
    for (unsigned i = 0; i < 2; i++)
        assert_holds(inos[i], want[i], sizes[i]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        files_test(test_appends_take_no_statement_and_are_committed),
        files_test(test_a_run_may_be_broken_by_anything),
    };
    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
