/* Reading a schedule, and which snapshots it takes and keeps. */
#include "fs/base/util.h"
#include "fs/snapshots/periods.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define HOUR_S INT64_C(3600)
#define DAY_S (24 * HOUR_S)
#define TIMES_MAX 8

static struct schedule parsed(const char *text)
{
    struct schedule schedule;

    assert_null(schedule_parse(text, &schedule));
    return schedule;
}

static void test_each_unit_is_read(void **state)
{
    static const struct schedule_rule want[] = {
        {30, 1}, {900, 2}, {HOUR_S, 24}, {2 * DAY_S, 30}, {7 * DAY_S * UINT32_MAX, UINT32_MAX}};
    struct schedule got = parsed("30s:1,15m:2,1h:24,2d:30,4294967295w:4294967295");

    (void)state;
    assert_int_equal(got.count, COUNT_OF(want));
    assert_memory_equal(got.rules, want, sizeof want);
    assert_int_equal(parsed("off").count, 0);
}

static void test_a_malformed_schedule_is_off(void **state)
{
    static const char *const texts[] = {
        "",
        "on",
        "1h",
        "1h:",
        "h:1",
        "1:1",
        "1y:1",
        "1H:1",
        "1hh:1",
        "0h:1",
        "1h:0",
        "-1h:1",
        "1h:-1",
        "1.5h:1",
        "1h:1,",
        ",1h:1",
        " 1h:1",
        "1h:1 ",
        "1h:1:1",
        "1h:1,2",
        "off,1h:1",
        "1h:1,off",
        "4294967296s:1",
        "1",
        "1s:99999999999999999999",
    };
    struct schedule schedule;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        if (!schedule_parse(texts[i], &schedule) || schedule.count != 0)
            fail_msg("'%s' was taken", texts[i]);
}

static void test_the_rules_are_bounded(void **state)
{
    const size_t rule_bytes = strlen("1s:1,");
    char text[(SCHEDULE_RULES_MAX + 1) * sizeof "1s:1,"];
    struct schedule schedule;

    (void)state;
    for (size_t i = 0; i <= SCHEDULE_RULES_MAX; i++)
        memcpy(text + i * rule_bytes, "1s:1,", sizeof "1s:1,");
    text[(SCHEDULE_RULES_MAX + 1) * rule_bytes - 1] = '\0';
    assert_non_null(schedule_parse(text, &schedule));
    text[SCHEDULE_RULES_MAX * rule_bytes - 1] = '\0';
    assert_int_equal(parsed(text).count, SCHEDULE_RULES_MAX);
}

static void test_a_name_is_its_time_in_utc(void **state)
{
    static const char *const others[] = {"monday", "auto-", "auto-2023.11.14-22.13.20x",
                                         "auto-2023.1.14-22.13.20", "auto-2023.02.31-22.13.20"};
    struct scheduled snapshot;

    (void)state;
    assert_int_equal(setenv("TZ", "EAST-9", 1), 0);
    tzset();
    assert_true(periods_name(1700000000, &snapshot));
    assert_string_equal(snapshot.name, "auto-2023.11.14-22.13.20");
    assert_true(periods_read_name("auto-2100.01.01-00.00.01", &snapshot));
    assert_int_equal(snapshot.time_s, INT64_C(4102444801));
    assert_false(periods_name(-1, &snapshot));
    assert_false(periods_name(INT64_MAX, &snapshot));
    for (size_t i = 0; i < COUNT_OF(others); i++)
        assert_false(periods_read_name(others[i], &snapshot));
}

static void test_the_shortest_interval_sets_the_pace(void **state)
{
    const struct schedule schedule = parsed("1d:30,1h:24,1w:4");
    const struct scheduled taken[] = {{.time_s = 5 * HOUR_S + 10}, {.time_s = 2 * HOUR_S}};

    (void)state;
    assert_int_equal(periods_next_start(&schedule, 5 * HOUR_S - 1), 5 * HOUR_S);
    assert_int_equal(periods_next_start(&schedule, 5 * HOUR_S), 6 * HOUR_S);
    assert_true(periods_lack_one(&schedule, NULL, 0, 5 * HOUR_S));
    assert_true(periods_lack_one(&schedule, taken, 2, 5 * HOUR_S - 1));
    assert_false(periods_lack_one(&schedule, taken, 2, 5 * HOUR_S));
    assert_false(periods_lack_one(&schedule, taken, 2, 6 * HOUR_S - 1));
    assert_true(periods_lack_one(&schedule, taken, 2, 6 * HOUR_S));
}

static void test_each_rule_keeps_the_first_of_its_last_periods(void **state)
{
    static const struct {
        const char *name, *rules;
        int64_t times_s[TIMES_MAX];
        const char *kept; /* One letter for each. */
    } rows[] = {
        {"none yet", "10s:2", {0}, ""},
        {"the only one", "10s:1", {5}, "y"},
        {"the last periods", "10s:2", {10, 20, 30, 40}, "nnyy"},
        {"the first of each", "10s:2", {10, 19, 20, 29, 30}, "nnyny"},
        {"and the newest", "10s:1", {10, 11, 12}, "yny"},
        {"empty periods do not count", "10s:3", {10, 20, 5000, 900000}, "nyyy"},
        {"two rules", "10s:2,100s:2", {90, 110, 120, 210, 220, 230, 240}, "nynynyy"},
        {"a clock that leaps ahead", "10s:3", {10, 20, 30, 99999999}, "nyyy"},
        {"a clock that was ahead", "10s:2", {99999980, 99999990, 10, 20}, "nnyy"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        const struct schedule schedule = parsed(rows[i].rules);
        size_t count = strlen(rows[i].kept);
        struct scheduled list[TIMES_MAX];
        char got[TIMES_MAX + 1] = "";

        for (size_t at = 0; at < count; at++)
            list[at] = (struct scheduled){.time_s = rows[i].times_s[at], .kept = true};
        periods_choose_kept(&schedule, list, count);
        for (size_t at = 0; at < count; at++)
            got[at] = list[at].kept ? 'y' : 'n';
        if (strcmp(got, rows[i].kept) != 0)
            fail_msg("%s: got %s, want %s", rows[i].name, got, rows[i].kept);
    }
}

/* Expiring after every snapshot must not delete one that a later round would have kept. */
static void test_months_of_rounds_leave_a_day_of_hours_and_a_month_of_days(void **state)
{
    const struct schedule schedule = parsed("1h:24,1d:30");
    const int64_t end_s = 100 * DAY_S + 5 * HOUR_S;
    struct scheduled list[24 + 30 + 1];
    size_t count = 0;

    (void)state;
    for (int64_t now_s = 0; now_s <= end_s; now_s = periods_next_start(&schedule, now_s)) {
        size_t kept = 0;

        assert_true(count < COUNT_OF(list) && periods_lack_one(&schedule, list, count, now_s));
        list[count++] = (struct scheduled){.time_s = now_s};
        periods_choose_kept(&schedule, list, count);
        for (size_t i = 0; i < count; i++)
            if (list[i].kept)
                list[kept++] = list[i];
        count = kept;
    }

    /* The first of today is kept by both rules. */
    assert_int_equal(count, 29 + 24);
    for (int64_t day = 0; day < 29; day++)
        assert_int_equal(list[day].time_s, (71 + day) * DAY_S);
    for (int64_t hour = 0; hour < 24; hour++)
        assert_int_equal(list[29 + hour].time_s, end_s - (23 - hour) * HOUR_S);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_each_unit_is_read),
        cmocka_unit_test(test_a_malformed_schedule_is_off),
        cmocka_unit_test(test_the_rules_are_bounded),
        cmocka_unit_test(test_a_name_is_its_time_in_utc),
        cmocka_unit_test(test_the_shortest_interval_sets_the_pace),
        cmocka_unit_test(test_each_rule_keeps_the_first_of_its_last_periods),
        cmocka_unit_test(test_months_of_rounds_leave_a_day_of_hours_and_a_month_of_days),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
