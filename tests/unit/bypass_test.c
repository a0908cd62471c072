/* What follows for a journal member while roots that change its flag are not confirmed. */
#include "fs/heal/heal.h"
#include "fs/members/bypass.h"
#include "fs/members/publish.h"
#include "fs/members/watch.h"
#include "tests/unit/store_fixture.h"

#include <limits.h>
#include <unistd.h>

#define JOURNAL_MEMBER BIT(3) /* It follows the three data members. */

static unsigned roots_to_take; /* Later ones are refused. */

int __real_sys_rename(int from_dir, const char *from, int to_dir, const char *to);
int __wrap_sys_rename(int from_dir, const char *from, int to_dir, const char *to);

int __wrap_sys_rename(int from_dir, const char *from, int to_dir, const char *to)
{
    if (strcmp(to, ROOT_NAME) == 0) {
        if (roots_to_take == 0)
            return -ENOSPC;
        roots_to_take--;
    }
    return __real_sys_rename(from_dir, from, to_dir, to);
}

static struct store *open_with_journal_member(const char *scratch)
{
    char *location = mem_printf("%s/journal", scratch);
    struct heal *heal;

    roots_to_take = UINT_MAX;
    make_volume(3, 2, 1);
    struct store *store = open_volume();
    assert_ok(heal_open(store, &(struct heal_options){0}, &heal));
    assert_ok(heal_node_add_journal(heal, (const char *[]){location}, 1));
    free(location);
    heal_close(heal);
    assert_true(members_sets(store->members).takes_records & JOURNAL_MEMBER);
    return store;
}

/* No record has to be copied first, since none is written here. */
static int lose_and_bypass(struct members *members)
{
    assert_ok(rename("journal", "away"));
    members_probe(members, PROBE_ALL);
    assert_int_equal(members_sets(members).away, JOURNAL_MEMBER);
    return members_bypass(members, members_sets(members));
}

static int publish(struct members *members)
{
    mutex_lock(&members->admin);
    int err = publish_root(members);
    mutex_unlock(&members->admin);
    return err;
}

static void bring_back_unconfirmed(struct members *members)
{
    roots_to_take = 0;
    assert_ok(rename("away", "journal"));
    members_probe(members, PROBE_ALL);
    assert_true(members_sets(members).working & JOURNAL_MEMBER);
    roots_to_take = 1;
    assert_int_equal(publish(members), -ENOSPC);
}

static void test_it_takes_no_record_while_any_root_may_bypass_it(void **state)
{
    struct store *store = open_with_journal_member(*state);

    roots_to_take = 1;
    assert_int_equal(lose_and_bypass(store->members), -ENOSPC);
    bring_back_unconfirmed(store->members);
    assert_false(members_sets(store->members).takes_records & JOURNAL_MEMBER);

    roots_to_take = UINT_MAX;
    assert_ok(publish(store->members));
    assert_true(members_sets(store->members).takes_records & JOURNAL_MEMBER);
    store_abandon(store);
}

static void test_it_is_away_while_any_root_may_count_on_it(void **state)
{
    struct store *store = open_with_journal_member(*state);

    assert_int_equal(lose_and_bypass(store->members), 1);
    assert_int_equal(members_sets(store->members).away, 0);
    bring_back_unconfirmed(store->members);
    assert_int_equal(lose_and_bypass(store->members), -ENOSPC);
    assert_int_equal(members_sets(store->members).away, JOURNAL_MEMBER);

    roots_to_take = UINT_MAX;
    assert_ok(publish(store->members));
    assert_int_equal(members_sets(store->members).away, 0);
    store_abandon(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_it_takes_no_record_while_any_root_may_bypass_it),
        STORE_TEST(test_it_is_away_while_any_root_may_count_on_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
