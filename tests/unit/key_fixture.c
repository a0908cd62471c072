#include "tests/unit/key_fixture.h"

#include "fs/crypt/supply.h"

#include <fcntl.h>
#include <unistd.h>

static const char *offered;

static int fetch(const char *volume, struct passphrase **out)
{
    (void)volume;
    *out = passphrase_new(offered, strlen(offered));
    return 0;
}

void offer_passphrase(const char *text)
{
    offered = text;
    supply_set(text ? (struct supply){true, fetch} : (struct supply){0});
}

void type_passphrase(const char *text)
{
    struct passphrase *typed;

    offered = text;
    supply_set((struct supply){false, fetch});
    assert_ok(supply_get("v", &typed));
}

void make_encrypted_volume(unsigned nodes, unsigned k, unsigned r)
{
    struct store_shape shape = {.k = k, .r = r};
    struct store_options options = writing;

    options.encrypt = true;
    offer_passphrase("right");
    assert_ok(store_shape_settle(&shape, nodes));
    assert_ok(store_create("v", node_names, nodes, &shape, SHARD, &options));
}

struct writer load_file(const char *path)
{
    int fd = open(path, O_RDONLY);
    struct writer all = {0};
    uint8_t block[BLOCK_BYTES];
    ssize_t got;

    assert_true(fd >= 0);
    while ((got = read(fd, block, sizeof block)) > 0)
        write_bytes(&all, block, (size_t)got);
    assert_int_equal(got, 0);
    assert_ok(close(fd));
    return all;
}

void overwrite_file(const char *path, off_t offset, const void *data, size_t len)
{
    int fd = open(path, O_WRONLY | O_CREAT, 0600);

    assert_true(fd >= 0);
    assert_int_equal(pwrite(fd, data, len, offset), len);
    assert_ok(close(fd));
}

void copy_file(const char *from, const char *to)
{
    struct writer all = load_file(from);

    assert_true(unlink(to) == 0 || errno == ENOENT);
    overwrite_file(to, 0, all.data, all.len);
    free(all.data);
}
