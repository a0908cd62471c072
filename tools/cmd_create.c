/* piggyfs create: make a volume on some nodes. */
#include "codec/piggyback.h"
#include "fs/base/log.h"
#include "fs/control/client.h"
#include "fs/crypt/supply.h"
#include "fs/format/defaults.h"
#include "fs/format/layout.h"
#include "fs/members/kind.h"
#include "tools/cli.h"
#include "tools/key_source.h"
#include "tools/shape.h"
#include "tools/units.h"
#include "tools/volume.h"

#include <stdio.h>

/* Fill in what the user has left out, to suit the disks that the nodes are on. */
static int choose_defaults(const char *const *nodes, unsigned count, struct store_shape *shape,
                           uint64_t *shard_bytes, enum node_kind *kind)
{
    bool code_given = shape->code[0] != '\0';

    int err = store_shape_settle(shape, count);
    if (!err)
        err = kind_of_locations(nodes, count, STORE_DEADLINE_MS, kind);
    if (err)
        return err;
    if (*shard_bytes == 0)
        *shard_bytes = defaults_shard_bytes(*kind);
    if (code_given)
        return 0;
    snprintf(shape->code, sizeof shape->code, "%s",
             defaults_code(*kind, shape->k, shape->r, *shard_bytes));
    shape->alpha = 0;
    return store_shape_settle(shape, count);
}

static void explain_code(const struct store_shape *shape, uint64_t shard_bytes, enum node_kind kind)
{
    if (shape->k == 1 || shape->r == 1) {
        log_info("the code is %s because none repairs with fewer reads on %u+%u", shape->code,
                 shape->k, shape->r);
        return;
    }

    double percent =
        100 * defaults_repair_share(shape->code, kind, shape->k, shape->r, shard_bytes);
    if (percent >= 99.5)
        log_info("the code is %s, but with shards this short a repair costs no less than "
                 "Reed-Solomon's",
                 shape->code);
    else if (kind == NODES_SPINNING)
        log_info("the code is %s because spinning disks pay for seeks as well as bytes: a repair "
                 "should keep them busy %.0f%% as long as Reed-Solomon's",
                 shape->code, percent);
    else
        log_info("the code is %s because SSDs and buckets pay for bytes: a repair should read "
                 "%.0f%% of what Reed-Solomon's does",
                 shape->code, percent);
}

static void explain_shard_size(const struct store_shape *shape, uint64_t shard_bytes,
                               enum node_kind kind)
{
    uint64_t limit = layout_shard_limit(shape->k, shape->r, shard_bytes);

    if (kind == NODES_SPINNING)
        log_info("the nodes are on spinning disks, so shards are up to %s long, to save seeks",
                 units_size(limit).text);
    else
        log_info("most nodes do not seek, so shards are only up to %s long, to save memory",
                 units_size(limit).text);
}

static int create(const char *name, const char *const *nodes, unsigned count,
                  struct store_shape *shape, uint64_t shard_bytes, const struct store_options *how)
{
    struct volume volume;
    char why[256] = "";
    pb_code *code;
    enum node_kind kind;
    bool size_given = shard_bytes != 0, code_given = shape->code[0] != '\0';

    int err = choose_defaults(nodes, count, shape, &shard_bytes, &kind);
    if (err)
        return err;
    err = pb_code_open(shape->code, shape->k, shape->r, shape->alpha, &code, why, sizeof why);
    if (err)
        return log_errno(err, "cannot use the code %s. %s", shape->code, why);
    unsigned tolerance = pb_code_tolerance(code);
    pb_code_close(code);

    err = volume_find(name, &volume);
    if (!err)
        err = client_exclude(volume.path, "choose another name for the new volume");
    if (!err)
        err = store_create(volume.path, nodes, count, shape, shard_bytes, how);
    if (err)
        return err;

    log_info("created %s on %u nodes: %u data + %u parity with %s:%u, which survives the loss of "
             "any %u node%s",
             volume.path, count, shape->k, shape->r, shape->code, shape->alpha, tolerance,
             units_plural(tolerance));
    if (!size_given)
        explain_shard_size(shape, shard_bytes, kind);
    if (!code_given)
        explain_code(shape, shard_bytes, kind);
    if (how->encrypt)
        log_info("it is encrypted. If the passphrase is lost, nothing on it can ever be read");
    shape_report(volume.path, SHAPE_NEW_CODE);
    return 0;
}

int cmd_create(int argc, char **argv)
{
    struct store_shape shape = {0};
    const char *code_name = NULL;
    uint64_t shard_bytes = 0;
    struct store_options how = {0};
    const struct cli_option options[] = {
        {"data", .count = &shape.k, .value = "K",
         .help = "data shards; the other nodes, at most 10"},
        {"parity", .count = &shape.r, .value = "R",
         .help = "nodes that may be lost; 1 to 4, by how many there are"},
        {"code", .text = &code_name, .value = "NAME[:ALPHA]",
         .help = "by the shape and the kind of disks; see 'piggyfs codes'"},
        {"shard-size", .size = &shard_bytes, .value = "SIZE",
         .help = "the size of the files on the nodes; 4M, or 16M on spinning disks"},
        {"encrypt", .flag = &how.encrypt, .help = "hide data and names behind a passphrase"},
        {0},
    };
    const struct cli_command syntax = {
        "create",
        "VOLUME NODE...",
        "Make a volume. VOLUME is a new file, outside the nodes, that keeps the layout.\n"
        "Each NODE is a new or empty directory on a disk of its own, or s3://BUCKET/PREFIX.\n",
        2,
        CLI_ANY,
        options};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code == CLI_RUN)
        code = shape_take_code(syntax.name, code_name, &shape);
    if (code == CLI_RUN && supply_is_offered() && !how.encrypt)
        code = cli_usage(syntax.name, "--key-file needs --encrypt");
    if (code != CLI_RUN)
        return code;
    key_source_set_asking(KEY_ASK_TWICE);
    return create(operands.at[0], (const char *const *)operands.at + 1, operands.count - 1, &shape,
                  shard_bytes, &how)
               ? CLI_FAILED
               : CLI_OK;
}
