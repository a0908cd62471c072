/* Arguments in and words out: sizes, options and quoting. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tools/cli.h"
#include "tools/quote.h"
#include "tools/units.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

static void test_sizes_are_read_as_people_type_them(void **state)
{
    static const struct {
        const char *text;
        uint64_t want;
    } good[] = {
        {"4M", 4 * MIB},  {"4MiB", 4 * MIB},  {"4m", 4 * MIB},      {"4096K", 4 * MIB},
        {"4MB", 4 * MIB}, {"4 mib", 4 * MIB}, {"1.5G", 1536 * MIB}, {"512", 512},
        {"512B", 512},    {"2T", BIT(41)},    {"0.25k", 256},
    };
    static const char *const bad[] = {
        "",    "M",   "-1",  "+1",   "4X",     "4MM",
        "4iB", "1.5", "1.M", "0x10", "16384P", "18446744073709551616",
    };
    uint64_t got = 0;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(good); i++)
        if (!units_parse_size(good[i].text, &got) || got != good[i].want)
            fail_msg("'%s' was misread", good[i].text);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        if (units_parse_size(bad[i], &got))
            fail_msg("'%s' was accepted", bad[i]);
}

static void test_sizes_and_times_are_rounded_for_reading(void **state)
{
    (void)state;
    assert_string_equal(units_size(1023).text, "1023 B");
    assert_string_equal(units_size(1536).text, "1.5 KiB");
    assert_string_equal(units_size(MIB - 1).text, "1.0 MiB");
    assert_string_equal(units_size(120 * MIB).text, "120 MiB");
    assert_string_equal(units_size(UINT64_MAX).text, "16384 PiB");
    assert_string_equal(units_duration(59).text, "59 s");
    assert_string_equal(units_duration(200).text, "3 min 20 s");
    assert_string_equal(units_duration(7500).text, "2 h 5 min");
}

static void test_any_name_is_quoted_as_data(void **state)
{
    static const struct {
        void (*quote)(FILE *out, const char *text);
        const char *text, *want;
    } rows[] = {
        {quote_json, "a\"b\\c\n", "\"a\\\"b\\\\c\\u000a\""},
        {quote_json, "\xc3\xa9\xf0\x9f\x90\xb7", "\"\xc3\xa9\xf0\x9f\x90\xb7\""},
        {quote_json, "\xff\xc3", "\"\\udcff\\udcc3\""},
        {quote_json, "\xc0\xaf", "\"\\udcc0\\udcaf\""},                       /* Overlong. */
        {quote_json, "\xed\xa0\x80", "\"\\udced\\udca0\\udc80\""},            /* A surrogate. */
        {quote_json, "\xf4\x90\x80\x80", "\"\\udcf4\\udc90\\udc80\\udc80\""}, /* Too high. */
        {quote_label, "a\"b\\c\n\xff", "\"a\\\"b\\\\c\\n\\\\xff\""},
        {quote_shell, "/srv/caf\xc3\xa9,1", "/srv/caf\xc3\xa9,1"},
        {quote_shell, "", "''"},
        {quote_shell, "a $b", "'a $b'"},
        {quote_shell, "it's\x1b\xc2\x9b", "$'it\\'s\\x1b\\xc2\\x9b'"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *got = NULL;
        size_t len;
        FILE *out = open_memstream(&got, &len);
        assert_non_null(out);
        rows[i].quote(out, rows[i].text);
        assert_int_equal(fclose(out), 0);
        assert_string_equal(got, rows[i].want);
        free(got);
    }
}

static void test_options_stand_anywhere(void **state)
{
    char *argv[] = {"try", "-o", "ro", "a", "--data=4", "-f", "b", "-onoexec", "--", "-c"};
    char *list = NULL;
    unsigned k = 0;
    bool front = false;
    const struct cli_option options[] = {
        {.name = "data", .count = &k},
        {.letter = 'f', .flag = &front},
        {.letter = 'o', .list = &list},
        {0},
    };
    const struct cli_command command = {"try", "A B C", "", 3, 3, options};
    struct cli_operands operands;

    (void)state;
    assert_int_equal(cli_parse(&command, COUNT_OF(argv), argv, &operands), CLI_RUN);
    assert_int_equal(operands.count, 3);
    assert_string_equal(operands.at[0], "a");
    assert_string_equal(operands.at[1], "b");
    assert_string_equal(operands.at[2], "-c");
    assert_string_equal(list, "ro,noexec");
    assert_int_equal(k, 4);
    assert_true(front);
    free(list);
}

static void keep_line(void *arg, const char *line)
{
    (void)snprintf(arg, 200, "%s", line);
}

static void test_bad_usage_names_the_word(void **state)
{
    static const struct {
        char *first, *second;
        const char *want;
    } rows[] = {
        {"a", "--nope", "unknown option --nope"}, {"a", "-z", "unknown option -z"},
        {"a", "--data", "--data needs a value"},  {"a", "--data=0", "not '0'"},
        {"a", "--data=4x", "not '4x'"},           {"a", "--json=1", "--json takes no value"},
        {"a", "b", "unexpected argument 'b'"},    {"--json", "--json", "try needs A"},
        {"", "--json", "an argument is empty"},
    };
    unsigned k = 0;
    bool json = false;
    const struct cli_option options[] = {
        {.name = "data", .count = &k},
        {.name = "json", .flag = &json},
        {0},
    };
    const struct cli_command command = {"try", "A", "", 1, 1, options};
    char line[200] = "";

    (void)state;
    log_set_sink(LOG_TO_NOWHERE);
    log_tap(keep_line, line);
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *argv[] = {"try", rows[i].first, rows[i].second};
        if (cli_parse(&command, 3, argv, NULL) != CLI_USAGE || !strstr(line, rows[i].want))
            fail_msg("wanted '%s', got '%s'", rows[i].want, line);
    }
    log_tap(NULL, NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_sizes_are_read_as_people_type_them),
        cmocka_unit_test(test_sizes_and_times_are_rounded_for_reading),
        cmocka_unit_test(test_any_name_is_quoted_as_data),
        cmocka_unit_test(test_options_stand_anywhere),
        cmocka_unit_test(test_bad_usage_names_the_word),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
