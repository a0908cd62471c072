/* Works out the keys, region and endpoint of a bucket from its location, the environment and the
 * AWS files. A setting that makes no sense is refused, since a guess could send the keys and the
 * data to the wrong server. */
#include "fs/node/s3/config.h"

#include "fs/base/util.h"
#include "fs/node/s3/profile.h"

#include <ctype.h>
#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_REGION "us-east-1"

/* A setting's text, which may be NULL, and its line if it comes from a file. */
struct value {
    const char *text;
    const struct ini_setting *source;
};

static const char *nonempty_env(const char *name)
{
    const char *value = secure_getenv(name);

    return value && *value ? value : NULL;
}

/* `first`, unless it is NULL or empty. */
static const char *either(const char *first, const char *second)
{
    return first && *first ? first : second;
}

/* The daemon has left this directory by the time that it reads its settings. */
static char first_directory[PATH_MAX];

__attribute__((constructor)) static void note_first_directory(void)
{
    if (!getcwd(first_directory, sizeof first_directory))
        snprintf(first_directory, sizeof first_directory, ".");
}

/* Make a path absolute, with ~/ for the home directory. A mount from fstab has no HOME. The
 * caller frees the result. */
static char *expand_path(const char *path)
{
    struct passwd entry, *found = NULL;
    const char *home = nonempty_env("HOME");
    char space[4096];

    if (!*path || *path == '/')
        return mem_printf("%s", path);
    if (strncmp(path, "~/", 2) != 0)
        return mem_printf("%s/%s", first_directory, path);
    if (!home && !getpwuid_r(geteuid(), &entry, space, sizeof space, &found) && found)
        home = found->pw_dir;
    return mem_printf("%s%s", either(home, ""), path + 1);
}

/* The AWS tools put in the values of $NAME and ${NAME}, which systemd, for one, leaves alone. */
static char *expand_variables(const char *path)
{
    static const char letters[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_";
    const char *dollar = strchr(path, '$');
    char *done = mem_zalloc(1, 1);

    for (; dollar; dollar = strchr(dollar + 1, '$')) {
        bool braced = dollar[1] == '{';
        const char *name = dollar + (braced ? 2 : 1), *after = name + strspn(name, letters);
        char *variable = mem_printf("%.*s", (int)(after - name), name);
        const char *value = nonempty_env(variable);

        free(variable);
        if (!value || (braced && *after != '}'))
            continue;

        char *longer = mem_printf("%s%.*s%s", done, (int)(dollar - path), path, value);
        free(done);
        done = longer;
        path = braced ? after + 1 : after;
    }

    char *whole = mem_printf("%s%s", done, path);
    free(done);
    return whole;
}

/* The file that an environment variable names, or else the usual one. The caller frees the
 * result. */
static char *file_path(const char *variable, const char *usual)
{
    char *given = expand_variables(either(nonempty_env(variable), usual));
    char *path = expand_path(given);

    free(given);
    return path;
}

static struct value in_profile(const struct profile *profile, enum profile_key key)
{
    const struct ini_setting *setting = profile->settings[key];

    return (struct value){setting ? setting->value : NULL, setting};
}

/* The node's own option comes first. A profile that the node itself names comes before the
 * environment; any other comes after it. */
static struct value choose(const struct bucket *bucket, const char *in_node, const char *in_env,
                           struct value of_profile)
{
    if (*in_node) // NOLINT(clang-analyzer-core.NullDereference): callers pass arrays or literals.
        return (struct value){.text = in_node};
    if (of_profile.text && (bucket->profile[0] || !in_env))
        return of_profile;
    return (struct value){.text = in_env};
}

/* Fail for a bad value, and name its file and line if it has them. */
static int reject(struct request *request, struct value value, const char *wrong)
{
    if (value.source)
        return ini_fail(request, value.source->path, value.source->line, wrong);
    return request_fail(request, -ENODEV, "the AWS settings are not valid: %s", wrong);
}

/* Most of these go into a header, which a control character would end. */
static int copy_value(struct request *request, char *to, size_t size, struct value value)
{
    static const char wrong[] = "an AWS setting is too long, or holds a control character";
    const char *text = either(value.text, "");
    bool fits = (size_t)snprintf(to, size, "%s", text) < size;

    for (; *text && fits; text++)
        fits = !iscntrl((unsigned char)*text);
    if (fits)
        return 0;
    return value.source ? reject(request, value, wrong) : request_fail(request, -ENODEV, wrong);
}

/* The AWS tools take quotes, and a comment after a value, for part of the value. */
static int copy_word(struct request *request, char *to, size_t size, struct value value)
{
    if (value.source) {
        const char *text = value.text;
        bool quoted = (text[0] == '"' || text[0] == '\'') && text[strlen(text) - 1] == text[0];

        if (quoted)
            return reject(request, value, "a value must not be in quotes");
        for (const char *at = text; *at; at++)
            if (isblank((unsigned char)at[0]) && (at[1] == '#' || at[1] == ';'))
                return reject(request, value, "a comment must be on a line of its own");
    }
    return copy_value(request, to, size, value);
}

static bool keys_are_in_environment(const struct bucket *bucket)
{
    return !bucket->profile[0] &&
           (nonempty_env("AWS_ACCESS_KEY_ID") || nonempty_env("AWS_SECRET_ACCESS_KEY"));
}

/* All three keys come from one place, so that an id is never paired with another's secret. */
static int store_keys(const struct bucket *bucket, const struct profile *profile,
                      struct request *request, struct s3_keys *keys)
{
    const struct {
        const char *variable;
        enum profile_key key;
        char *to;
        size_t size;
    } parts[] = {
        {"AWS_ACCESS_KEY_ID", PROFILE_KEY_ID, keys->id, sizeof keys->id},
        {"AWS_SECRET_ACCESS_KEY", PROFILE_SECRET, keys->secret, sizeof keys->secret},
        {"AWS_SESSION_TOKEN", PROFILE_TOKEN, keys->token, sizeof keys->token},
    };

    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        struct value value = keys_are_in_environment(bucket)
                                 ? (struct value){.text = nonempty_env(parts[i].variable)}
                                 : in_profile(profile, parts[i].key);

        int err = copy_word(request, parts[i].to, parts[i].size, value);
        if (err)
            return err;
    }
    if (keys->id[0] && keys->secret[0])
        return 0;
    if (keys_are_in_environment(bucket))
        return request_fail(request, -ENODEV,
                            "no credentials: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
    return request_fail(request, -ENODEV,
                        "no credentials: %sgive the profile %s an aws_access_key_id and an "
                        "aws_secret_access_key in ~/.aws/credentials",
                        bucket->profile[0] ? ""
                                           : "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ",
                        profile->name);
}

static int store_region(const struct bucket *bucket, const struct profile *profile,
                        struct request *request, struct s3_config *out)
{
    struct value region =
        choose(bucket, bucket->region,
               either(nonempty_env("AWS_REGION"), nonempty_env("AWS_DEFAULT_REGION")),
               in_profile(profile, PROFILE_REGION));

    region.text = either(region.text, DEFAULT_REGION);
    int err = copy_word(request, out->region, sizeof out->region, region);
    const char *wrong = bucket_check_region(out->region);
    return !err && wrong ? reject(request, region, wrong) : err;
}

/* The profile's endpoint would count, but it has none. Were it meant to, the keys and the data
 * would go to another service than their owner believes. */
static int check_no_endpoint_was_meant(const struct profile *profile, bool goes_to_amazon,
                                       struct request *request)
{
    const struct ini_setting *stray = profile->stray_endpoint;

    if (stray)
        return request_fail(request, -ENODEV,
                            "%s, line %u: this does not set the endpoint: write endpoint_url = URL "
                            "under [profile %s] in the config file",
                            stray->path, stray->line, profile->name);
    if (goes_to_amazon && profile->config.missing && nonempty_env("AWS_CONFIG_FILE"))
        return request_fail(request, -ENODEV,
                            "AWS_CONFIG_FILE names %s, which does not exist: correct it, or unset "
                            "it to use Amazon's endpoint",
                            profile->config.path);
    return 0;
}

static int store_endpoint(const struct bucket *bucket, const struct profile *profile,
                          struct request *request, struct s3_config *out)
{
    struct value of_profile = in_profile(profile, PROFILE_S3_ENDPOINT);
    if (!of_profile.text)
        of_profile = in_profile(profile, PROFILE_ENDPOINT);

    const char *in_env =
        either(nonempty_env("AWS_ENDPOINT_URL_S3"), nonempty_env("AWS_ENDPOINT_URL"));
    struct value endpoint = choose(bucket, bucket->endpoint, in_env, of_profile);
    /* As in choose: whether an endpoint in the profile would be the one that is used. */
    bool profile_counts = !bucket->endpoint[0] && (bucket->profile[0] || !in_env);

    int err = copy_word(request, out->endpoint, sizeof out->endpoint, endpoint);
    if (!err && profile_counts && !of_profile.text)
        err = check_no_endpoint_was_meant(profile, !in_env, request);
    if (err || !out->endpoint[0])
        return err;

    const char *wrong = bucket_tidy_endpoint(out->endpoint);
    return wrong ? reject(request, endpoint, wrong) : 0;
}

static int store_addressing(const struct profile *profile, struct request *request,
                            struct s3_config *out)
{
    struct value style = in_profile(profile, PROFILE_ADDRESSING);

    if (style.text && strcmp(style.text, "path") != 0 && strcmp(style.text, "virtual") != 0 &&
        strcmp(style.text, "auto") != 0)
        return reject(request, style, "addressing_style is path, virtual or auto");
    return copy_value(request, out->addressing_style, sizeof out->addressing_style, style);
}

static int store_ca_bundle(const struct bucket *bucket, const struct profile *profile,
                           struct request *request, struct s3_config *out)
{
    struct value bundle =
        choose(bucket, "", nonempty_env("AWS_CA_BUNDLE"), in_profile(profile, PROFILE_CA_BUNDLE));
    char *path = expand_path(either(bundle.text, ""));

    bundle.text = path;
    int err = copy_value(request, out->ca_bundle, sizeof out->ca_bundle, bundle);
    free(path);
    return err;
}

int s3_config_load(const struct bucket *bucket, struct request *request, struct s3_config *out)
{
    const char *named = either(
        bucket->profile, either(nonempty_env("AWS_PROFILE"), nonempty_env("AWS_DEFAULT_PROFILE")));
    char *config_path = file_path("AWS_CONFIG_FILE", "~/.aws/config");
    char *credentials_path = file_path("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials");
    struct profile profile;

    int err =
        profile_load(config_path, credentials_path, either(named, "default"), request, &profile);
    if (!err && named && !profile.found)
        err = request_fail(request, -ENODEV,
                           "there is no profile %s: add [%s] to ~/.aws/credentials, or [profile "
                           "%s] to ~/.aws/config",
                           named, named, named);
    if (!err)
        err = store_keys(bucket, &profile, request, &out->keys);
    if (!err)
        err = store_region(bucket, &profile, request, out);
    if (!err)
        err = store_endpoint(bucket, &profile, request, out);
    if (!err)
        err = store_addressing(&profile, request, out);
    if (!err)
        err = store_ca_bundle(bucket, &profile, request, out);
    profile_free(&profile);
    free(credentials_path);
    free(config_path);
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
