/* piggyfs set: change the settings that a volume keeps on its nodes. */
#include "fs/base/util.h"
#include "fs/format/setting.h"
#include "tools/cli.h"
#include "tools/volume.h"

#include <stdlib.h>
#include <string.h>

/* SETTING_KEYS if none has the first `len` characters as its name. */
static enum setting_key find_key(const char *name, size_t len)
{
    for (enum setting_key key = 0; key < SETTING_KEYS; key++)
        if (strlen(setting_table[key].name) == len && !strncmp(setting_table[key].name, name, len))
            return key;
    return SETTING_KEYS;
}

static int take_assignment(const char *text, struct settings *changes)
{
    const char *equals = strchr(text, '=');

    if (!equals)
        return cli_usage("set", "'%s' is not of the form KEY=VALUE", text);
    enum setting_key key = find_key(text, (size_t)(equals - text));
    if (key == SETTING_KEYS)
        return cli_usage("set", "there is no setting '%.*s'", (int)(equals - text), text);
    if (changes->values[key][0])
        return cli_usage("set", "%s is given twice", setting_table[key].name);

    const char *fault = setting_parse(key, equals + 1, changes->values[key]);
    if (fault)
        return cli_usage("set", "%s cannot be '%s': %s", setting_table[key].name, equals + 1,
                         fault);
    return CLI_RUN;
}

/* The caller frees it. */
static char *describe(void)
{
    char *text = mem_printf("Change settings, all or none, on a volume that is mounted or not.\n"
                            "They are kept on the nodes, and 'piggyfs status' shows them.\n");

    for (enum setting_key key = 0; key < SETTING_KEYS; key++) {
        char *before = text;

        text = mem_printf("%s\n%s", before, setting_table[key].help);
        free(before);
    }
    return text;
}

int cmd_set(int argc, char **argv)
{
    char *about = describe();
    const struct cli_command syntax = {"set", "VOLUME KEY=VALUE...", about, 2, CLI_ANY, NULL};
    struct command command = {.kind = COMMAND_SET};
    struct cli_operands operands;

    int code = cli_parse(&syntax, argc, argv, &operands);
    free(about);
    for (unsigned i = 1; code == CLI_RUN && i < operands.count; i++)
        code = take_assignment(operands.at[i], &command.settings);
    if (code != CLI_RUN)
        return code;
    return volume_run_command(operands.at[0], &command, "the settings are stored");
}
