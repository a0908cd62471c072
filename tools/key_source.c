#include "tools/key_source.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "fs/crypt/supply.h"
#include "tools/ask.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>

static char *key_file;
static enum key_asking asking;

/* The caller frees it. A path may hold characters that a terminal would obey. */
static char *prompt_for(const char *volume)
{
    char *prompt =
        mem_printf("%s for %s:", asking == KEY_ASK_TWICE ? "New passphrase" : "Passphrase", volume);

    for (char *at = prompt; *at; at++)
        if (iscntrl((unsigned char)*at))
            *at = '?';
    return prompt;
}

static int ask(const char *prompt, const char *volume, struct passphrase **out)
{
    if (ask_has_terminal())
        return asking == KEY_ASK_TWICE ? ask_terminal_twice(prompt, out)
                                       : ask_terminal(prompt, out);
    if (asking == KEY_ASK_OR_SYSTEMD)
        return ask_systemd(prompt, volume, out);
    return log_fail(-ENOKEY,
                    "%s needs a passphrase, and there is no terminal to ask on: give --key-file",
                    volume);
}

static int fetch(const char *volume, struct passphrase **out)
{
    if (key_file)
        return ask_file(key_file, out);

    char *prompt = prompt_for(volume);
    int err = ask(prompt, volume, out);
    free(prompt);
    return err;
}

void key_source_set_file(const char *path)
{
    free(key_file);
    key_file = path ? mem_printf("%s", path) : NULL;
    supply_set((struct supply){.offered = path != NULL, .fetch = fetch});
}

void key_source_set_asking(enum key_asking how)
{
    asking = how;
}
