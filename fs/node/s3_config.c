#include "fs/node/s3_config.h"

#include "fs/base/util.h"

#include <ctype.h>
#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_REGION "us-east-1"

/* The settings of one section. One that is indented under "s3 =" has a key like "s3.name". */
struct section {
    struct {
        char *key, *value;
    } * settings;
    size_t count;
    bool found;
};

static const char *env(const char *name)
{
    const char *value = secure_getenv(name);

    return value && *value ? value : NULL;
}

static const char *either(const char *first, const char *second)
{
    return first && *first ? first : second;
}

/* The last one read wins. */
static const char *setting(const struct section *section, const char *key)
{
    for (size_t i = section->count; i-- > 0;)
        if (!strcasecmp(section->settings[i].key, key))
            return section->settings[i].value;
    return NULL;
}

static void section_free(struct section *section)
{
    for (size_t i = 0; i < section->count; i++) {
        explicit_bzero(section->settings[i].value, strlen(section->settings[i].value));
        free(section->settings[i].key);
        free(section->settings[i].value);
    }
    free(section->settings);
}

static char *trim(char *text)
{
    text += strspn(text, " \t");
    for (size_t len = strlen(text); len && isspace((unsigned char)text[len - 1]); len--)
        text[len - 1] = '\0';
    return text;
}

/* Whether the text between the brackets is `name`, after `kind` if there is one. */
static bool is_heading(char *text, const char *kind, const char *name)
{
    size_t len = strlen(kind);

    text[strcspn(text, "]")] = '\0';
    text = trim(text);
    if (!strcmp(text, "default") && !strcmp(kind, "profile"))
        len = 0;
    if (len && (strncmp(text, kind, len) != 0 || !isblank((unsigned char)text[len])))
        return false;
    text = trim(text + len);
    len = strlen(text);
    if (len >= 2 && strchr("\"'", text[0]) && text[len - 1] == text[0])
        (text++)[len - 1] = '\0';
    return !strcmp(text, name);
}

static void parse_section(FILE *file, const char *kind, const char *name, struct section *out)
{
    char *line = NULL, parent[64] = "";
    size_t size = 0, parent_indent = 0;
    bool inside = false;

    while (getline(&line, &size, file) >= 0) {
        size_t indent = strspn(line, " \t");
        char *text = trim(line), *value = strchr(text, '=');

        if (*text == '[') {
            inside = is_heading(text + 1, kind, name);
            out->found |= inside;
            parent[0] = '\0';
        } else if (inside && value && *text != '#' && *text != ';') {
            *value = '\0';
            value = trim(value + 1);
            if (indent <= parent_indent)
                parent[0] = '\0';
            if (!*value && !parent[0]) {
                snprintf(parent, sizeof parent, "%s.", trim(text));
                parent_indent = indent;
                continue;
            }
            out->settings = mem_grow(out->settings, out->count, sizeof *out->settings);
            out->settings[out->count].key = mem_printf("%s%s", parent, trim(text));
            out->settings[out->count++].value = mem_printf("%s", value);
        }
    }
    if (line)
        explicit_bzero(line, size);
    free(line);
}

/* The daemon has left this directory by the time that it reads its settings. */
static char first_directory[PATH_MAX];

__attribute__((constructor)) static void note_first_directory(void)
{
    if (!getcwd(first_directory, sizeof first_directory))
        snprintf(first_directory, sizeof first_directory, ".");
}

/* A mount from fstab has no HOME. */
static char *expand_path(const char *path)
{
    struct passwd entry, *found = NULL;
    const char *home = env("HOME");
    char space[4096];

    if (!*path || *path == '/')
        return mem_printf("%s", path);
    if (strncmp(path, "~/", 2) != 0)
        return mem_printf("%s/%s", first_directory, path);
    if (!home && !getpwuid_r(geteuid(), &entry, space, sizeof space, &found) && found)
        home = found->pw_dir;
    return mem_printf("%s%s", either(home, ""), path + 1);
}

/* Sections of the config file have a kind. Those of the credentials file have none. */
static int read_section(struct request *request, const char *kind, const char *name,
                        struct section *out)
{
    char *path =
        expand_path(*kind ? either(env("AWS_CONFIG_FILE"), "~/.aws/config")
                          : either(env("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"));
    FILE *file = fopen(path, "re");
    int err = 0;

    if (file)
        parse_section(file, kind, name, out);
    if (file ? ferror(file) : errno != ENOENT && errno != ENOTDIR)
        err = request_fail(request, -ENODEV, "cannot read %s: %m", path);
    if (file)
        fclose(file);
    free(path);
    return err;
}

/* Most of these go into a header, which a control character would end. */
static bool store(char *to, size_t size, const char *value)
{
    value = either(value, "");
    for (const char *at = value; *at; at++)
        if (iscntrl((unsigned char)*at))
            return false;
    return (size_t)snprintf(to, size, "%s", value) < size;
}

#define STORE(field, value) store(field, sizeof(field), value)

static bool store_keys(const struct section *profile, struct s3_keys *keys)
{
    static const char *const names[][2] = {{"AWS_ACCESS_KEY_ID", "aws_access_key_id"},
                                           {"AWS_SECRET_ACCESS_KEY", "aws_secret_access_key"},
                                           {"AWS_SESSION_TOKEN", "aws_session_token"}};
    const char *values[COUNT_OF(names)];

    for (size_t i = 0; i < COUNT_OF(names); i++)
        values[i] = profile ? setting(profile, names[i][1]) : env(names[i][0]);
    return STORE(keys->id, values[0]) && STORE(keys->secret, values[1]) &&
           STORE(keys->token, values[2]);
}

static bool keys_are_in_environment(const struct bucket *bucket)
{
    return !bucket->profile[0] && (env("AWS_ACCESS_KEY_ID") || env("AWS_SECRET_ACCESS_KEY"));
}

/* A profile that the node itself names comes before the environment; any other comes after it. */
static const char *choose(const struct bucket *bucket, const char *in_env, const char *in_profile)
{
    return bucket->profile[0] ? either(in_profile, in_env) : either(in_env, in_profile);
}

static bool store_all(const struct bucket *bucket, const struct section *profile,
                      const struct section *services, struct s3_config *out)
{
    const char *region = choose(bucket, either(env("AWS_REGION"), env("AWS_DEFAULT_REGION")),
                                setting(profile, "region"));
    const char *endpoint = choose(
        bucket, either(env("AWS_ENDPOINT_URL_S3"), env("AWS_ENDPOINT_URL")),
        either(either(setting(services, "s3.endpoint_url"), setting(profile, "s3.endpoint_url")),
               setting(profile, "endpoint_url")));

    char *bundle = expand_path(
        either(choose(bucket, env("AWS_CA_BUNDLE"), setting(profile, "ca_bundle")), ""));

    bool fits = store_keys(keys_are_in_environment(bucket) ? NULL : profile, &out->keys) &&
                STORE(out->region, either(bucket->region, either(region, DEFAULT_REGION))) &&
                STORE(out->endpoint, either(bucket->endpoint, endpoint)) &&
                STORE(out->addressing_style, setting(profile, "s3.addressing_style")) &&
                STORE(out->ca_bundle, bundle);
    free(bundle);
    return fits;
}

static int check(const struct bucket *bucket, const char *profile, struct request *request,
                 struct s3_config *config)
{
    const char *wrong = config->endpoint[0] ? bucket_tidy_endpoint(config->endpoint) : NULL;

    if (!wrong)
        wrong = bucket_check_region(config->region);
    if (wrong)
        return request_fail(request, -ENODEV, "the AWS settings are not valid: %s", wrong);
    if (config->keys.id[0] && config->keys.secret[0])
        return 0;
    if (keys_are_in_environment(bucket))
        return request_fail(request, -ENODEV,
                            "no credentials: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
    return request_fail(
        request, -ENODEV,
        "no credentials: %sgive the profile %s an aws_access_key_id and an "
        "aws_secret_access_key in ~/.aws/credentials",
        bucket->profile[0] ? "" : "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ", profile);
}

int s3_config_load(const struct bucket *bucket, struct request *request, struct s3_config *out)
{
    const char *named =
        either(bucket->profile, either(env("AWS_PROFILE"), env("AWS_DEFAULT_PROFILE")));
    const char *name = either(named, "default");
    struct section profile = {0}, services = {0};

    int err = read_section(request, "profile", name, &profile);
    if (!err)
        err = read_section(request, "", name, &profile);
    if (!err && named && !profile.found)
        err = request_fail(request, -ENODEV,
                           "there is no profile %s: add it to ~/.aws/credentials or ~/.aws/config",
                           name);
    if (!err && setting(&profile, "services"))
        err = read_section(request, "services", setting(&profile, "services"), &services);
    if (!err && !store_all(bucket, &profile, &services, out))
        err = request_fail(request, -ENODEV,
                           "an AWS setting is too long, or holds a control character");
    if (!err)
        err = check(bucket, name, request, out);
    section_free(&profile);
    section_free(&services);
    return err;
}

char *s3_config_url(const struct s3_config *config, const struct bucket *bucket)
{
    /* A dot in the bucket's name would not match the server's wildcard certificate. */
    bool fits_host = !bucket->name[strspn(bucket->name, "abcdefghijklmnopqrstuvwxyz0123456789-")];
    bool in_host =
        !strcmp(config->addressing_style, "virtual") ||
        (strcmp(config->addressing_style, "path") != 0 && fits_host && !config->endpoint[0]);
    char *endpoint = config->endpoint[0]
                         ? mem_printf("%s", config->endpoint)
                         : mem_printf("https://s3.%s.amazonaws.com%s", config->region,
                                      strncmp(config->region, "cn-", 3) ? "" : ".cn");
    int scheme = (int)strcspn(endpoint, "/") + 2;
    char *url = in_host ? mem_printf("%.*s%s.%s", scheme, endpoint, bucket->name, endpoint + scheme)
                        : mem_printf("%s/%s", endpoint, bucket->name);

    free(endpoint);
    return url;
}
