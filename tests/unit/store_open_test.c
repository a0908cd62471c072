/* When opening gives a volume that cannot be written, and what it says of the reason. */
#include "fs/members/publish.h"
#include "tests/unit/store_fixture.h"

#include <stdio.h>
#include <string.h>

/* `words` is NULL where no reason may be given. */
static void assert_reason(struct store_options options, bool writable, const char *words)
{
    struct store *store;

    options.inline_work = true;
    assert_ok(store_open("v", &options, &store));
    const char *reason = store_read_only_reason(store);
    assert_int_equal(store_writable(store), writable);
    if (words) {
        assert_non_null(reason);
        assert_non_null(strstr(reason, words));
    } else {
        assert_null(reason);
    }
    assert_ok(store_close(store));
}

static void test_a_forced_read_only_opening_says_why_and_a_chosen_one_does_not(void **state)
{
    (void)state;
    make_volume(3, 2, 1);
    store_abandon(open_volume());
    assert_reason((struct store_options){.mode = STORE_INSPECT}, false, NULL);

    assert_ok(rename("n1", "away1"));
    assert_ok(rename("n2", "away2"));
    assert_reason(writing, false, "2 nodes that are away");
    assert_reason((struct store_options){.mode = STORE_INSPECT}, false, "2 nodes that are away");
    assert_reason((struct store_options){.mode = STORE_READ, .mount_point = "/no/such/place"},
                  false, NULL);

    assert_ok(rename("away1", "n1"));
    assert_reason(writing, true, NULL);
}

/* That is how a node looks that has left, if a crash came before it was disowned. */
static void test_a_node_that_was_being_removed_is_not_written_alone(void **state)
{
    (void)state;
    make_volume(3, 1, 1);
    struct store *store = open_volume();
    mutex_lock(&store->members->admin);
    store->members->root.members[0].flags |= MEMBER_DRAINING;
    assert_ok(publish_root(store->members));
    mutex_unlock(&store->members->admin);
    assert_ok(store_close(store));

    assert_ok(rename("n1", "away1"));
    assert_ok(rename("n2", "away2"));
    assert_reason(writing, false, "being removed");
    assert_ok(rename("away1", "n1"));
    assert_reason(writing, true, NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_forced_read_only_opening_says_why_and_a_chosen_one_does_not),
        STORE_TEST(test_a_node_that_was_being_removed_is_not_written_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
