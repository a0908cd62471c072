/* The parts of the S3 back end that need no server: settings, XML, and who holds a lease. */
#include "tests/unit/node_fixture.h"

#include "fs/node/s3/config.h"
#include "fs/node/s3/holder.h"
#include "fs/node/s3/xml.h"

/* "NAME=value" words make the whole environment. Returns "id secret token region url", or why not.
 */
static char *settings_for(const char *location, const char *environment)
{
    char *words = mem_printf("%s", environment);
    struct request request = {0};
    struct s3_config config;
    struct bucket bucket;

    assert_int_equal(clearenv() | setenv("HOME", ".", 1), 0);
    for (char *name = strtok(words, "="); name; name = strtok(NULL, "="))
        assert_int_equal(setenv(name, strtok(NULL, " "), 1), 0);
    free(words);
    assert_null(bucket_parse(location, &bucket));
    if (s3_config_load(&bucket, &request, &config))
        return request.why;

    char *url = s3_config_url(&config, &bucket);
    char *text = mem_printf("%s %s %s %s %s", config.keys.id, config.keys.secret, config.keys.token,
                            config.region, url);
    free(url);
    return text;
}

#define FILES "AWS_CONFIG_FILE=~/config AWS_SHARED_CREDENTIALS_FILE=~/keys "
#define KEYS "AWS_ACCESS_KEY_ID=e AWS_SECRET_ACCESS_KEY=es "

static void test_settings_are_found_as_the_aws_tools_find_them(void **state)
{
    static const char *const rows[][3] = {
        {"s3://b", KEYS, "e es  us-east-1 https://b.s3.us-east-1.amazonaws.com"},
        {"s3://b.c", KEYS "AWS_DEFAULT_REGION=r", "e es  r https://s3.r.amazonaws.com/b.c"},
        {"s3://b",
         KEYS "AWS_SESSION_TOKEN=t AWS_ENDPOINT_URL=http://a AWS_ENDPOINT_URL_S3=http://s/",
         "e es t us-east-1 http://s/b"},
        {"s3://b?region=r&endpoint=http://n", KEYS "AWS_REGION=x AWS_ENDPOINT_URL=http://a",
         "e es  r http://n/b"},
        {"s3://b", FILES, "d d/s+=  home http://default/b"},
        {"s3://b", FILES "AWS_PROFILE=work", "w ws wt far https://b.work"},
        {"s3://b", FILES KEYS "AWS_PROFILE=work AWS_REGION=r", "e es  r https://b.work"},
        {"s3://b?profile=work", FILES KEYS "AWS_ENDPOINT_URL=http://a",
         "w ws wt far https://b.work"},
        {"s3://b?profile=no one", FILES KEYS, "no credentials: give the profile no one"},
        {"s3://b?profile=other", FILES KEYS, "there is no profile other"},
        {"s3://b", "", "no credentials: set AWS_ACCESS_KEY_ID"},
        {"s3://b", FILES "AWS_ACCESS_KEY_ID=e", "no credentials: set both"},
        {"s3://b", KEYS "AWS_SESSION_TOKEN=t\r\nx:y", "an AWS setting is too long, or holds"},
        {"s3://b", KEYS "AWS_REGION=a/b", "the AWS settings are not valid: a region"},
        {"s3://b", KEYS "AWS_ENDPOINT_URL=file:///x",
         "the AWS settings are not valid: an endpoint"},
        {"s3://b", KEYS "AWS_CONFIG_FILE=/", "cannot read /: Is a directory"},
    };

    (void)state;
    write_file("keys", "# A comment\r\n[default]\r\naws_access_key_id=d\r\n"
                       "aws_secret_access_key = d/s+=\r\n[ work ]\n  aws_access_key_id = w\n"
                       "  aws_secret_access_key = ws\n; aws_session_token = old\n"
                       "aws_session_token = wt");
    write_file("config", "[default]\nregion = home\nendpoint_url = http://default\n"
                         "[profile work]\naws_access_key_id = overridden\nservices = mine\n"
                         "s3 =\n  addressing_style = virtual\n  region = nested\nregion = far\n"
                         "[services mine]\nsqs =\n  endpoint_url = https://queue\n"
                         "s3 =\n  endpoint_url = https://work\n"
                         "[profile \"no one\"]\nrole_arn = x\n[other]\nregion = x\n");
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *got = settings_for(rows[i][0], rows[i][1]);

        if (strncmp(got, rows[i][2], strlen(rows[i][2])) != 0)
            fail_msg("row %zu: %s", i, got);
        free(got);
    }
}

#define PAGE(inside) "<ListBucketResult xmlns=\"x\">" inside "</ListBucketResult>"
#define LAST "<IsTruncated>false</IsTruncated>"
#define ITEM                                                                                       \
    "<Contents><Key>a+%2B&amp;%00</Key><Owner><Size>9</Size></Owner><Size>7</Size></Contents>"

static void test_only_a_whole_listing_is_believed(void **state)
{
    static const char *const rows[][2] = {
        {PAGE(LAST ITEM), "a+%2B&%00"},
        {PAGE(ITEM LAST "<EncodingType>url</EncodingType>"), "a +&?"},
        {PAGE(ITEM), NULL},
        {PAGE(ITEM "<IsTruncated>true</IsTruncated>"), NULL},
        {PAGE(LAST "<Contents><Key>a</Key></Contents>"), NULL},
        {PAGE(LAST "<Contents><Key>a</Key><Size>-1</Size></Contents>"), NULL},
        {"<!DOCTYPE x [<!ENTITY a \"b\">]>" PAGE(LAST), NULL},
        {"<html>" LAST "</html>", NULL},
    };
    struct s3_page page;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        for (size_t cut = 0; cut < strlen(rows[i][0]); cut++)
            assert_false(s3_parse_page(rows[i][0], cut, &page));
        if (s3_parse_page(rows[i][0], strlen(rows[i][0]), &page) != (rows[i][1] != NULL))
            fail_msg("row %zu", i);
        assert_int_equal(page.count, rows[i][1] != NULL);
        if (page.count) {
            assert_string_equal(page.objects[0].key, rows[i][1]);
            assert_int_equal(page.objects[0].bytes, 7);
        }
        s3_page_free(&page);
    }
}

static void test_a_holder_is_dead_only_if_that_is_certain(void **state)
{
    static const struct {
        uint64_t changed; /* The fields in which the holder differs from this process. */
        bool dead;
    } rows[] = {
#define F(name) (UINT64_C(1) << HOLDER_##name)
        {F(TOKEN), false},
        {F(STARTED), true},
        {F(PID), true},
        {F(PID) | F(NAMESPACE), false},
        {F(BOOT), true},
        {F(BOOT) | F(PID) | F(HOST), false},
        {F(BOOT) | F(PID) | F(MACHINE), false},
    };
    struct holder self, holder;

    (void)state;
    holder_identify(&self, 300);
    snprintf(self.words[HOLDER_MACHINE], HOLDER_WORD_BYTES, "some");
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        char *text = holder_format(&self);

        holder_parse(text, strlen(text), &holder);
        free(text);
        for (unsigned field = 0; field < HOLDER_FIELDS; field++)
            if (rows[i].changed & BIT(field))
                snprintf(holder.words[field], HOLDER_WORD_BYTES, "%d", INT_MAX);
        if (holder_is_dead(&holder, &self) != rows[i].dead)
            fail_msg("row %zu", i);
    }
    holder_parse("junk\npid", 8, &holder);
    assert_false(holder_is_dead(&holder, &self));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_settings_are_found_as_the_aws_tools_find_them),
        cmocka_unit_test(test_only_a_whole_listing_is_believed),
        cmocka_unit_test(test_a_holder_is_dead_only_if_that_is_certain),
    };

    return cmocka_run_group_tests(tests, scratch_enter, scratch_leave);
}
