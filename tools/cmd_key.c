/* piggyfs key: add, change and remove the passphrases of an encrypted volume. The passphrases stay
 * in this process, which prepares the change; the volume, mounted or not, only applies it. */
#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/crypt/key_change.h"
#include "fs/crypt/supply.h"
#include "tools/ask.h"
#include "tools/cli.h"
#include "tools/units.h"
#include "tools/volume.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define NEEDS_KEY "It needs a passphrase that the volume has, even if that is mounted.\n"
#define OLD_ROOTS                                                                                  \
    "The data is not encrypted again: whoever has the old passphrase, and a copy of a node\n"      \
    "or of the volume file from before, can still read all of it.\n"

static const struct key_command {
    const char *verb;
    enum key_action action;
    struct cli_command syntax;
    const char *done;
} key_commands[] = {
    {"add",
     KEY_ADD,
     {"key add", "VOLUME", "Put one more passphrase in the lowest free slot of 0 to 7.\n" NEEDS_KEY,
      1, 1, NULL},
     "has the new passphrase"},
    {"change",
     KEY_REPLACE,
     {"key change", "VOLUME",
      "Put a new passphrase in the slot that the given one opens.\n" NEEDS_KEY OLD_ROOTS, 1, 1,
      NULL},
     "has the new passphrase in place of the old"},
    {"remove",
     KEY_REMOVE,
     {"key remove", "VOLUME SLOT", "Empty a slot, unless it is the last.\n" NEEDS_KEY OLD_ROOTS, 2,
      2, NULL},
     "is empty"},
};

static int get_slots(struct volume *volume, struct volume_slots *out)
{
    struct result result = {0};

    int err = volume_ask(volume, &(struct command){.kind = COMMAND_STATUS}, &result);
    *out = result.status.keys;
    result_free(&result);
    if (!err && out->key_slots.used == 0)
        return log_fail(-EINVAL, "%s is not encrypted: only 'piggyfs create' can choose that",
                        volume->path);
    return err;
}

static int open_slots(const char *path, const struct volume_slots *keys, unsigned *index,
                      struct master_key **key)
{
    struct passphrase *passphrase;

    int err = supply_get(path, &passphrase);
    if (!err)
        err = key_slots_open(&keys->key_slots, keys->volume, passphrase, index, key);
    return err == -EKEYREJECTED ? store_refuse_passphrase(path) : err;
}

/* `file` may be NULL. */
static int make_slot(const struct master_key *key, const char *file, struct key_slot *out)
{
    struct passphrase *passphrase = NULL;

    if (!file && !ask_has_terminal())
        return log_fail(-ENOKEY, "there is no terminal to ask for the new passphrase on: give "
                                 "--new-key-file");
    int err =
        file ? ask_file(file, &passphrase) : ask_terminal_twice("New passphrase:", &passphrase);
    if (!err)
        err = key_slot_make(key, passphrase, out);
    passphrase_free(passphrase);
    return err;
}

/* Fill in the rest of a change that has its action, and for a removal its index. Whatever can be
 * refused is refused here, since opening a volume for writing already writes to its nodes. */
static int prepare(struct volume *volume, const char *new_key_file, struct key_change *change)
{
    struct master_key *key = NULL;
    struct volume_slots keys;
    unsigned opened = 0;

    int err = get_slots(volume, &keys);
    if (!err)
        err = open_slots(volume->path, &keys, &opened, &key);
    if (err)
        return err;

    if (change->action == KEY_ADD)
        change->index = lowest_bit(~(uint64_t)keys.key_slots.used);
    else if (change->action == KEY_REPLACE)
        change->index = opened;
    err = key_change_check(change, &keys.key_slots);
    if (!err && change->action != KEY_REMOVE)
        err = make_slot(key, new_key_file, &change->slot);
    if (!err)
        key_change_prove(change, key, &keys.key_slots);
    master_key_free(key);
    return err;
}

static int run_key_command(const struct key_command *which, int argc, char **argv)
{
    struct command command = {.kind = COMMAND_KEY, .key_change.action = which->action};
    const char *new_key_file = NULL;
    const struct cli_option new_key_options[] = {
        {"new-key-file", .text = &new_key_file, .value = "FILE",
         .help = "the new passphrase; otherwise it is asked for twice"},
        {0},
    };
    struct cli_command syntax = which->syntax;
    unsigned *index = &command.key_change.index;
    struct cli_operands operands;
    struct result result = {0};
    struct volume volume;

    if (which->action != KEY_REMOVE)
        syntax.options = new_key_options;
    int code = cli_parse(&syntax, argc, argv, &operands);
    if (code != CLI_RUN)
        return code;
    if (which->action == KEY_REMOVE &&
        (!units_parse_count(operands.at[1], index) || *index >= KEY_SLOTS))
        return cli_usage(syntax.name, "SLOT is 0 to %d, not '%s'", KEY_SLOTS - 1, operands.at[1]);

    int err = volume_find_around(operands.at[0], &volume);
    if (!err)
        err = prepare(&volume, new_key_file, &command.key_change);
    if (!err)
        err = volume_ask(&volume, &command, &result);
    result_free(&result);
    if (err)
        return CLI_FAILED;
    log_info("%s: key slot %u %s", volume.path, *index, which->done);
    return CLI_OK;
}

int cmd_key(int argc, char **argv)
{
    const char *word = argc > 1 ? argv[1] : "";

    for (size_t i = 0; i < COUNT_OF(key_commands); i++)
        if (strcmp(word, key_commands[i].verb) == 0)
            return run_key_command(&key_commands[i], argc - 1, argv + 1);
    if (strcmp(word, "--help") != 0 && strcmp(word, "-h") != 0)
        return cli_usage("key", "key needs one of add, change and remove");

    puts("Usage: piggyfs key add|change VOLUME\n"
         "       piggyfs key remove VOLUME SLOT\n\n"
         "Change the passphrases of an encrypted volume. Each of these has its own --help.");
    return CLI_OK;
}
