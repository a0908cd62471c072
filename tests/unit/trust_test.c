/* When a member's shards count towards the tolerance. */
#include "fs/members/damage.h"
#include "fs/members/io.h"
#include "fs/members/trust.h"
#include "tests/unit/store_fixture.h"

static struct store *store;
static struct members *members;

/* Its first shard is on member 0. No row names it, which the members cannot tell. */
static const struct segment segment = {.id = 5, .shape = {.k = 1, .r = 1}, .slot = {0, 1}};

static void start(void)
{
    make_volume(3, 2, 1);
    store = open_volume();
    members = store->members;
}

static bool is_verified(void)
{
    return !(members_sets(members).unverified & BIT(0));
}

/* Another shard of member 0 cannot be read, and a verification then finds nothing new. */
static void fail_and_verify(void)
{
    uint64_t failures[STORE_MAX_NODES];

    damage_note_unreadable(members, (struct shard_id){.segment = 6, .slot = 0});
    assert_false(is_verified());
    members_note_failures(members, failures);
    members_credit_verified(members, BIT(0), failures);
    assert_true(is_verified());
}

static void test_a_shard_that_was_missing_during_a_verification_is_read(void **state)
{
    (void)state;
    start();
    damage_note_absent(members, &segment, 0);
    damage_found_again(members, shard_id_of(&segment, 0));
    assert_true(is_verified()); /* Its disk has not failed, so there is no reason for doubt. */

    damage_note_absent(members, &segment, 0);
    fail_and_verify();
    damage_found_again(members, shard_id_of(&segment, 0));
    assert_false(is_verified());
    assert_ok(store_close(store));
}

static void test_so_are_those_in_a_directory_that_could_not_be_listed(void **state)
{
    const struct unlistable one = {.directories = {1}}, none = {0};

    (void)state;
    start();
    member_set_unlistable(members, member_get(members, 0), &one, false);
    member_set_unlistable(members, member_get(members, 0), &none, false);
    assert_true(is_verified());

    member_set_unlistable(members, member_get(members, 0), &one, false);
    fail_and_verify();
    member_set_unlistable(members, member_get(members, 0), &none, false);
    assert_false(is_verified());
    assert_ok(store_close(store));
}

static void test_a_read_ahead_that_fails_during_a_verification_calls_for_another(void **state)
{
    uint64_t failures[STORE_MAX_NODES];

    (void)state;
    start();
    member_note_unawaited_failure(members, member_get(members, 0));
    assert_false(is_verified());
    members_note_failures(members, failures);
    member_note_unawaited_failure(members, member_get(members, 0));
    members_credit_verified(members, BIT(0), failures);
    assert_false(is_verified());

    members_note_failures(members, failures);
    members_credit_verified(members, BIT(0), failures);
    assert_true(is_verified());
    assert_ok(store_close(store));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(test_a_shard_that_was_missing_during_a_verification_is_read),
        STORE_TEST(test_so_are_those_in_a_directory_that_could_not_be_listed),
        STORE_TEST(test_a_read_ahead_that_fails_during_a_verification_calls_for_another),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
