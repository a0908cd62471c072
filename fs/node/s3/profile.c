/* Picks one profile's settings out of the config file and then the credentials file, so that the
 * second wins. It also looks for the usual slips in giving a profile an endpoint. */
#include "fs/node/s3/profile.h"

#include "fs/base/util.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SHARED_HEADING "DEFAULT" /* Its settings count for every section of the file. */

static const char *const key_names[PROFILE_KEYS] = {
    [PROFILE_KEY_ID] = "aws_access_key_id",    [PROFILE_SECRET] = "aws_secret_access_key",
    [PROFILE_TOKEN] = "aws_session_token",     [PROFILE_REGION] = "region",
    [PROFILE_CA_BUNDLE] = "ca_bundle",         [PROFILE_ADDRESSING] = "s3.addressing_style",
    [PROFILE_SERVICES] = "services",           [PROFILE_ENDPOINT] = "endpoint_url",
    [PROFILE_S3_ENDPOINT] = "s3.endpoint_url",
};

/* The sections headed [KIND NAME] in one file. Those of the credentials file have the kind "". */
struct selection {
    const struct ini *ini;
    const char *kind, *name;
};

/* Take out quotes and backslashes as a shell does. The caller frees the result. */
static char *unquote(const char *text)
{
    char *plain = mem_zalloc(strlen(text) + 1, 1), *to = plain;
    char quote = '\0';

    for (; *text; text++) {
        bool escapes = *text == '\\' && text[1] &&
                       (!quote || (quote == '"' && (text[1] == '"' || text[1] == '\\')));

        if (escapes)
            *to++ = *++text;
        else if (*text == quote)
            quote = '\0';
        else if (!quote && (*text == '"' || *text == '\''))
            quote = *text;
        else
            *to++ = *text;
    }
    return plain;
}

/* Whether the heading is `name`, after `kind` if there is one. */
static bool heading_is(const char *heading, const char *kind, const char *name)
{
    size_t len = strlen(kind);

    if (len && (strncmp(heading, kind, len) != 0 || !isblank((unsigned char)heading[len])))
        return false;
    heading += len + strspn(heading + len, " \t");

    char *plain = unquote(heading);
    bool same = !strcmp(heading, name) || !strcmp(plain, name);
    free(plain);
    return same;
}

/* In the config file, the default profile may be headed [default] as well as [profile default]. */
static bool selects(const struct selection *selection, const char *heading)
{
    bool is_default = !strcmp(selection->kind, "profile") && !strcmp(selection->name, "default");

    if (is_default && !strcmp(heading, "default"))
        return true;
    return heading_is(heading, selection->kind, selection->name);
}

static bool has_section(const struct selection *selection)
{
    for (size_t i = 0; i < selection->ini->section_count; i++)
        if (selects(selection, selection->ini->sections[i].heading))
            return true;
    return false;
}

/* PROFILE_KEYS if we have no use for it. */
static enum profile_key key_of(const struct ini_setting *setting)
{
    enum profile_key key = 0;

    while (key < PROFILE_KEYS && strcmp(setting->key, key_names[key]) != 0)
        key++;
    return key;
}

/* As in "endpoint_url http://host", which splits at the colon, or a name with an unseen character.
 */
static bool has_odd_name(const struct ini_setting *setting)
{
    for (const char *at = setting->key; *at; at++)
        if (!isgraph((unsigned char)*at) || *at == '"' || *at == '\'')
            return true;
    return false;
}

/* The endpoint of another service, under its own name, is none of ours. */
static bool looks_like_endpoint(const struct ini_setting *setting)
{
    bool of_other_service = strchr(setting->key, '.') && strncmp(setting->key, "s3.", 3) != 0 &&
                            strncmp(setting->key, "s3api.", 6) != 0;

    if (strstr(setting->key, "endpoint_url_"))
        return strstr(setting->key, "endpoint_url_s3") != NULL;
    if (of_other_service || !setting->value[0])
        return false;
    return !strcmp(setting->key, "endpoint_url") ||
           (strstr(setting->key, "endpoint") && strpbrk(setting->value, ".:"));
}

/* Refuse a line that the AWS tools would not read as its writer meant. `earlier` is the last
 * setting of the same key in the selection, or NULL. */
static int check_setting(const struct ini_setting *setting, const struct ini_setting *earlier,
                         struct request *request)
{
    const char *path = setting->path;
    bool used = key_of(setting) != PROFILE_KEYS;

    if (has_odd_name(setting) && !setting->continues_line)
        return ini_fail(request, path, setting->line,
                        "write NAME = VALUE, with no space, quote or special character in NAME");
    if (!strcmp(setting->key, "s3") && setting->value[0])
        return ini_fail(request, path, setting->line,
                        "the settings of s3 go on indented lines below it");
    if (used && setting->continues_line)
        return request_fail(request, -ENODEV,
                            "%s, line %u: it is indented, which makes it part of line %u", path,
                            setting->line, setting->continues_line);
    if (used && setting->continued_on_line)
        return request_fail(request, -ENODEV,
                            "%s, line %u: it is indented, which makes it part of line %u", path,
                            setting->continued_on_line, setting->line);

    /* [default] and [profile default] are two sections, of which the later wins. */
    if (earlier && !strcmp(earlier->heading, setting->heading) &&
        strcmp(earlier->value, setting->value) != 0)
        return request_fail(request, -ENODEV, "%s, line %u: %s has another value on line %u", path,
                            setting->line, setting->key, earlier->line);
    return 0;
}

enum origin {
    FROM_SHARED_SECTION, /* The settings that the selection inherits from SHARED_HEADING. */
    FROM_OWN_SECTIONS,
};

static bool comes_from(const struct selection *selection, enum origin origin,
                       const struct ini_setting *setting)
{
    if (origin == FROM_SHARED_SECTION)
        return !strcmp(setting->heading, SHARED_HEADING);
    return selects(selection, setting->heading);
}

/* Lay those settings over what the profile has so far. An empty value unsets its key. */
static int take_settings(struct profile *profile, const struct selection *selection,
                         enum origin origin, struct request *request)
{
    const struct ini_setting *seen[PROFILE_KEYS + 1] = {0};
    bool in_services = !strcmp(selection->kind, "services");

    for (size_t i = 0; i < selection->ini->setting_count; i++) {
        const struct ini_setting *setting = &selection->ini->settings[i];
        enum profile_key key = key_of(setting);

        if (!comes_from(selection, origin, setting))
            continue;
        int err = check_setting(setting, seen[key], request);
        if (err)
            return err;

        if (key == PROFILE_KEYS || (in_services && key != PROFILE_S3_ENDPOINT)) {
            if (looks_like_endpoint(setting))
                profile->stray_endpoint = setting;
        } else {
            seen[key] = setting;
            profile->settings[key] = setting->value[0] ? setting : NULL;
        }
    }
    return 0;
}

/* Sets *found if the file has such a section. */
static int take_section(struct profile *profile, const struct selection *selection,
                        struct request *request, bool *found)
{
    if (!has_section(selection))
        return 0;
    *found = true;

    int err = take_settings(profile, selection, FROM_SHARED_SECTION, request);
    return err ? err : take_settings(profile, selection, FROM_OWN_SECTIONS, request);
}

/* A profile may say `services = NAME`, and then has the S3 endpoint of the section [services
 * NAME]. */
static int take_services(struct profile *profile, struct request *request)
{
    const struct ini_setting *link = profile->settings[PROFILE_SERVICES];
    bool found = false;

    if (!link)
        return 0;
    int err = take_section(profile, &(struct selection){&profile->config, "services", link->value},
                           request, &found);
    if (!err && !found)
        err = ini_fail(request, link->path, link->line,
                       "the config file has no [services NAME] section of this name");
    return err;
}

/* The usual slips are [NAME] in the config file, [profile NAME] in the other, and capitals. */
static bool resembles(const char *heading, const char *name)
{
    if (!strncasecmp(heading, "profile", strlen("profile")) && strcasecmp(heading, name) != 0)
        heading += strlen("profile");
    heading += strspn(heading, " \t");

    char *plain = unquote(heading);
    bool same = !strcasecmp(plain, name);
    free(plain);
    return same;
}

/* Note an endpoint under a heading that was probably meant for this profile, but does not select
 * it. */
static void find_misheaded_endpoint(struct profile *profile, const struct selection *selection)
{
    for (size_t i = 0; i < selection->ini->setting_count; i++) {
        const struct ini_setting *setting = &selection->ini->settings[i];
        bool gives_endpoint = looks_like_endpoint(setting) || key_of(setting) == PROFILE_SERVICES;

        if (gives_endpoint && !selects(selection, setting->heading) &&
            resembles(setting->heading, profile->name))
            profile->stray_endpoint = setting;
    }
}

int profile_load(const char *config_path, const char *credentials_path, const char *name,
                 struct request *request, struct profile *out)
{
    const struct selection selections[] = {{&out->config, "profile", name},
                                           {&out->credentials, "", name}};

    *out = (struct profile){.name = name};
    int err = ini_read(config_path, request, &out->config);
    if (!err)
        err = ini_read(credentials_path, request, &out->credentials);
    for (size_t i = 0; i < COUNT_OF(selections) && !err; i++) {
        find_misheaded_endpoint(out, &selections[i]);
        err = take_section(out, &selections[i], request, &out->found);
    }
    return err ? err : take_services(out, request);
}

void profile_free(struct profile *profile)
{
    ini_free(&profile->config);
    ini_free(&profile->credentials);
}
