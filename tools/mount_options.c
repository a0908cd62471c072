#include "tools/mount_options.h"

#include "fs/base/log.h"
#include "fs/base/util.h"
#include "tools/cli.h"
#include "tools/key_source.h"
#include "tools/units.h"

#include <fnmatch.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    MAX_DEADLINE_S = 3600
};

/* Patterns, each between spaces. */
static const char for_kernel[] =
    "suid nosuid dev nodev exec noexec sync async dirsync auto_unmount "
    "allow_other allow_root context=* fscontext=* defcontext=* "
    "rootcontext=*";

/* For mount(8) and systemd, or true of every mount, or meaningless without a block device. */
static const char not_for_us[] =
    "defaults auto noauto nofail _netdev user user=* users nouser owner "
    "group comment=* [xX]-* default_permissions acl user_xattr diratime "
    "nodiratime norelatime nostrictatime lazytime nolazytime iversion "
    "noiversion nomand silent loud";

static bool among(const char *option, const char *patterns)
{
    char *copy = mem_printf("%s", patterns), *rest = copy;
    bool found = false;

    while (rest && !found)
        found = !fnmatch(strsep(&rest, " "), option, 0);
    free(copy);
    return found;
}

/* Cut the next option off *list, without its quoting. NULL if a quote is left open. */
static char *next_option(char **list)
{
    char *option = *list, *from = option, *to = option;
    bool quoted = false;

    for (; *from && (quoted || *from != ','); from++) {
        if (*from == '"') {
            quoted = !quoted;
            continue;
        }
        if (*from == '\\' && from[1])
            from++; /* Take the next character as it is, even a comma or a quote. */
        *to++ = *from;
    }
    *list = *from ? from + 1 : NULL;
    *to = '\0';
    return quoted ? NULL : option;
}

static void pass_to_kernel(const char *option, struct session_options *out)
{
    char *before = (char *)out->kernel;
    char *text = mem_zalloc((before ? strlen(before) : 0) + 2 * strlen(option) + 4, 1);
    char *at = before ? stpcpy(stpcpy(text, before), ",") : text;
    const char *equals = strchr(option, '=');

    /* An SELinux context may hold commas: quoted for the kernel, and escaped for libfuse. */
    for (const char *from = option; *from; from++) {
        if (*from == ',' || *from == '\\')
            *at++ = '\\';
        *at++ = *from;
        if (equals && (from == equals || !from[1]))
            *at++ = '"';
    }
    out->kernel = text;
    out->for_others |= among(option, "allow_*");
    free(before);
}

static int take_program(const char *value, struct daemon_options *out)
{
    struct stat st;
    char here[PATH_MAX] = "";

    if (stat(value, &st) || !S_ISREG(st.st_mode) || access(value, X_OK) ||
        (value[0] != '/' && !getcwd(here, sizeof here))) {
        log_error("on_event: '%s' is not a program: give its path alone, and make it executable",
                  value);
        return CLI_FAILED;
    }
    free((char *)out->on_event);
    out->on_event = mem_printf("%s%s%s", here, *here ? "/" : "", value);
    return CLI_RUN;
}

static int take_option(const char *option, bool sloppy, struct daemon_options *out)
{
    const char *equals = strchr(option, '='), *value = equals ? equals + 1 : "";
    unsigned seconds;

    if (among(option, "ro rw")) {
        out->session.read_only = !strcmp(option, "ro");
    } else if (among(option, "atime relatime strictatime noatime")) {
        out->session.atime = strcmp(option, "noatime") != 0;
    } else if (!strcmp(option, "writeback")) {
        out->session.writeback = true;
    } else if (!strcmp(option, "norepair")) {
        out->heal.norepair = true;
    } else if (among(option, "repair_rate repair_rate=*")) {
        if (!units_parse_size(value, &out->heal.repair_rate))
            return cli_usage("mount", "repair_rate needs a size such as 50M, not '%s'", value);
    } else if (among(option, "deadline deadline=*")) {
        if (!units_parse_count(value, &seconds) || !seconds || seconds > MAX_DEADLINE_S)
            return cli_usage("mount", "deadline needs 1 to %d seconds, not '%s'", MAX_DEADLINE_S,
                             value);
        out->deadline_ms = seconds * 1000;
    } else if (among(option, "spare_after spare_after=*")) {
        if (!units_parse_count(value, &out->heal.spare_after_s))
            return cli_usage("mount", "spare_after needs a number of seconds, not '%s'", value);
    } else if (among(option, "on_event on_event=*")) {
        return take_program(value, out);
    } else if (among(option, "keyfile keyfile=*")) {
        if (!*value)
            return cli_usage("mount", "keyfile needs the path of a file");
        key_source_set_file(value);
    } else if (among(option, for_kernel)) {
        pass_to_kernel(option, &out->session);
    } else if (!strcmp(option, "remount")) {
        return cli_usage("mount", "a mount's options cannot change: unmount, then mount again");
    } else if (*option && !sloppy && !among(option, not_for_us)) {
        return cli_usage("mount", "unknown mount option '%s'", option);
    }
    return CLI_RUN;
}

int mount_options_parse(char *list, bool sloppy, struct daemon_options *out)
{
    int code = CLI_RUN;

    out->heal.spare_after_s = HEAL_SPARE_AFTER_S;
    while (list && code == CLI_RUN) {
        const char *option = next_option(&list);
        code = option ? take_option(option, sloppy, out)
                      : cli_usage("mount", "a quote in the mount options is not closed");
    }
    return code;
}

void mount_options_free(struct daemon_options *options)
{
    free((char *)options->session.kernel);
    free((char *)options->on_event);
}
