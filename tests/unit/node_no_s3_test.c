/* What a build without libcurl says to a bucket. Its stand-in is linked ahead of the library. */
#include "tests/unit/node_fixture.h"

static void test_a_bucket_is_absent_and_the_cause_is_named(void **state)
{
    struct node *node = open_node("s3://b/p?endpoint=http://127.0.0.1:1", (struct node_options){0});

    (void)state;
    assert_fails(node_probe(node), -ENODEV, "built without S3 support");
    assert_fails(node_attach(node, NODE_HOLD_EXCLUSIVE, true), -ENODEV, "libcurl4-openssl-dev");
    node_close(node);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_bucket_is_absent_and_the_cause_is_named),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
