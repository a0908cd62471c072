/* The AWS files as people and their editors write them, and a bucket's size. No request is made. */
#include "tests/unit/node_fixture.h"

#include "fs/node/s3/config.h"

#define KEYS "[default]\naws_access_key_id = id\naws_secret_access_key = hush\n"
#define URL "endpoint_url = http://mine\n"
#define MINE "http://mine/b"
#define AMAZON "https://b.s3.us-east-1.amazonaws.com"
#define BOM "\xef\xbb\xbf"

/* The bucket's URL, or why there is none, from the file's name on. */
static void expect(const char *name, const char *location, const char *want)
{
    struct request request = {0};
    struct s3_config config;
    struct bucket bucket;

    assert_null(bucket_parse(location, &bucket));
    int err = s3_config_load(&bucket, &request, &config);
    char *got = err ? request.why : s3_config_url(&config, &bucket);
    bool want_url = !strncmp(want, "http", 4);

    if (want_url ? strcmp(got, want) != 0 : err != -ENODEV || !strstr(got, want))
        fail_msg("%s: got %s, want %s", name, got, want);
    assert_null(strstr(got, "hush"));
    free(got);
}

static int use_own_files(void **state)
{
    (void)state;
    write_file("keys", KEYS);
    return clearenv() || setenv("HOME", ".", 1) || setenv("AWS_CONFIG_FILE", "~/config", 1) ||
           setenv("AWS_SHARED_CREDENTIALS_FILE", "~/keys", 1);
}

static void test_the_endpoint_is_found_or_the_line_is_named(void **state)
{
    static const char *const rows[][3] = {
        {"byte order mark", BOM "[default]\n" URL, MINE},
        {"joined files", "[profile x]\n" BOM "[default]\n" URL, MINE},
        {"CRLF", "[default]\r\nendpoint_url = http://mine\r\n", MINE},
        {"CR", "[default]\rendpoint_url = http://mine\r", MINE},
        {"colon", "[default]\nendpoint_url: http://mine", MINE},
        {"capitals", "[default]\nEndpoint_URL=http://mine", MINE},
        {"no-break spaces", "[default]\nendpoint_url\u00a0=\u00a0http://mine\u00a0", MINE},
        {"comments", "; a\n[default] # [b]\n  # c\n" URL "#endpoint_url = http://old", MINE},
        {"all indented", "  [default]\n  output = json\n  " URL, MINE},
        {"nested", "[default]\ns3 =\n\n  # a\n\tEndpoint_Url: http://mine\n", MINE},
        {"nested after a colon", "[default]\nS3:\n  " URL, MINE},
        {"services", "[services \"a b\"]\ns3 =\n " URL "[default]\nservices: a b", MINE},
        {"inherited", "[DEFAULT]\n" URL "[default]\n", MINE},
        {"overridden", "[default]\n" URL "[DEFAULT]\nendpoint_url = http://x", MINE},
        {"quoted name", "[profile 'def'\"ault\"]\n" URL, MINE},
        {"repeated", "[default]\n" URL "[default]\n" URL, MINE},
        {"later spelling", "[default]\nendpoint_url = http://x\n[profile default]\n" URL, MINE},
        {"long value", "[default]\ncredential_process = a\n  --b c=d\n" URL, MINE},
        {"empty", "", AMAZON},
        {"another's", "[default]\nsqs =\n " URL "use_fips_endpoint = no\n[profile x]\n" URL,
         AMAZON},

        {"no heading", URL, "/config, line 1: "},
        {"open heading", "\r\n\r\n[default\r\n" URL, "/config, line 3: "},
        {"setting after heading", "[default] " URL, "/config, line 1: "},
        {"indented heading", "[profile x]\na = b\n [default]\n" URL, "/config, line 3: "},
        {"no separator", "[default]\nhush\n", "/config, line 2: "},
        {"only the URL's colon", "[default]\nendpoint_url http://mine", "/config, line 2: "},
        {"unseen character", "[default]\n\u200b" URL, "/config, line 2: "},
        {"indented by mistake", "[default]\noutput = json\n " URL, "/config, line 3: "},
        {"under an empty value", "[default]\nregion =\n " URL, "/config, line 3: "},
        {"value on the next line", "[default]\nendpoint_url =\n http://mine", "/config, line 3: "},
        {"block on one line", "[default]\ns3 = " URL, "/config, line 2: "},
        {"two values", "[default]\n" URL "endpoint_url = http://x", "/config, line 3: "},
        {"quotes", "[default]\nendpoint_url = \"http://mine\"", "/config, line 2: "},
        {"comment after", "[default]\nendpoint_url = http://mine # a", "/config, line 2: "},
        {"no scheme", "[default]\nendpoint_url = mine:9000", "/config, line 2: "},
        {"misspelt", "[default]\nendpoint-url = http://mine", "/config, line 2: "},
        {"heading in capitals", "[Default]\n" URL, "/config, line 2: "},
        {"nothing inherits", "[DEFAULT]\n" URL, "/config, line 2: "},
        {"no such services", "[default]\nservices = a\n", "/config, line 2: "},
        {"services not nested", "[default]\nservices = a\n[services a]\ns3 =\n" URL, "line 5: "},
        {"odd style", "[default]\ns3 =\n addressing_style = host\n", "/config, line 3: "},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        write_file("config", rows[i][1]);
        expect(rows[i][0], "s3://b", rows[i][2]);
    }
}

static void test_slips_between_the_two_files_are_named(void **state)
{
    (void)state;
    write_file("keys", "[work]\naws_access_key_id: id\naws_secret_access_key: hush\n");
    write_file("config", "[work]\n" URL);
    expect("no kind", "s3://b?profile=work", "/config, line 2: ");
    expect("the node has its own", "s3://b?profile=work&endpoint=http://mine", MINE);

    write_file("config", "");
    write_file("keys", "[default]\naws_access_key_id = id\naws_secret_access_key = hush ; mine\n");
    expect("comment after a secret", "s3://b", "/keys, line 3: ");

    write_file("keys", KEYS);
    write_file("config", "[default]\n" URL);
    assert_int_equal(setenv("NAME", "fig", 1) || setenv("AWS_CONFIG_FILE", "~/con${NAME}", 1), 0);
    expect("variable", "s3://b", MINE);
    assert_int_equal(setenv("NAME", "fgi", 1), 0);
    expect("missing", "s3://b", "confgi, which does not exist");
}

static void write_utf16(const char *text, bool big_endian, bool marked)
{
    FILE *file = fopen("config", "w");

    assert_non_null(file);
    if (marked)
        fputs(big_endian ? "\xfe\xff" : "\xff\xfe", file);
    for (; *text; text++) {
        fputc(big_endian ? 0 : *text, file);
        fputc(big_endian ? *text : 0, file);
    }
    assert_int_equal(fclose(file), 0);
}

static void test_utf16_is_read_if_it_is_marked(void **state)
{
    (void)state;
    for (int big_endian = 0; big_endian <= 1; big_endian++) {
        write_utf16("[default]\r\nendpoint_url\xa0= http://mine\r\n", big_endian, true);
        expect("marked", "s3://b", MINE);
        write_utf16("[default]\r\n" URL, big_endian, false);
        expect("unmarked", "s3://b", "/config, line 1: this is not text");
    }
}

static void test_a_size_has_one_spelling_and_is_no_part_of_the_place(void **state)
{
    static const char *const rows[][2] = {
        {"s3://b/p?size=500g", "s3://b/p?size=500G"},
        {"s3://b/p?size=1.5 TiB&region=r", "s3://b/p?region=r&size=1536G"},
        {"s3://b/p?size=1024GB", "s3://b/p?size=1T"},
        {"s3://b/p?size=500000000001", "s3://b/p?size=500000000001"},
        {"s3://b/p?size=500", NULL},
        {"s3://b/p?size=0", NULL},
        {"s3://b/p?size=", NULL},
        {"s3://b/p?size=-1G", NULL},
        {"s3://b/p?size=1,5T", NULL},
        {"s3://b/p?size=99999999P", NULL},
        {"s3://b/p?size=1G&size=2G", NULL},
    };
    struct bucket bucket;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        const char *wrong = bucket_parse(rows[i][0], &bucket);

        if ((wrong == NULL) != (rows[i][1] != NULL))
            fail_msg("%s: %s", rows[i][0], wrong ? wrong : "accepted");
        if (wrong)
            continue;

        char *canonical = bucket_format(&bucket);
        assert_string_equal(canonical, rows[i][1]);
        assert_true(node_same_place(canonical, "s3://b/p"));
        assert_false(node_same_place(canonical, "s3://b"));
        free(canonical);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(test_the_endpoint_is_found_or_the_line_is_named, use_own_files),
        cmocka_unit_test_setup(test_slips_between_the_two_files_are_named, use_own_files),
        cmocka_unit_test_setup(test_utf16_is_read_if_it_is_marked, use_own_files),
        cmocka_unit_test(test_a_size_has_one_spelling_and_is_no_part_of_the_place),
    };

    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
