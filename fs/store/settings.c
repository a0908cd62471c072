/* Settings are rows, so the journal and the checkpoints take them to the nodes. */
#include "fs/store/settings.h"

#include "fs/base/log.h"
#include "fs/members/format.h"
#include "fs/segment/plain.h"
#include "fs/store/private.h"
#include "fs/store/rows.h"
#include "meta/setting.h"

#include <errno.h>
#include <string.h>

#define WARN_EVERY_MS 3600000

/* Leaves `value` alone unless a sound one is stored. */
static int load(struct store *store, enum setting_key key, char value[SETTING_VALUE_BYTES])
{
    static _Atomic uint64_t warned_ms;
    const struct setting *setting = &setting_table[key];
    char stored[SETTING_VALUE_BYTES], parsed[SETTING_VALUE_BYTES];

    store_assert_locked(store);
    int err = meta_setting_get(rows_meta(store->rows), setting->name, stored, sizeof stored);
    if (err == -ENOENT)
        return 0;
    if (err && err != -EBADMSG)
        return rows_result(store->rows, err);

    if (!err && !setting_parse(key, stored, parsed))
        memcpy(value, parsed, strlen(parsed) + 1);
    else if (log_is_due(&warned_ms, WARN_EVERY_MS))
        log_warn("%s: this piggyfs does not understand its setting '%s', and takes it as %s: "
                 "change it with piggyfs set",
                 store->path, setting->name, setting->initial);
    return 0;
}

int store_apply_settings(struct store *store)
{
    struct settings settings;

    store_assert_locked(store);
    settings_init(&settings);
    int err = load(store, SETTING_COMPRESSION, settings.values[SETTING_COMPRESSION]);
    if (!err)
        plain_set_level(store->segments,
                        setting_compression_level(settings.values[SETTING_COMPRESSION]));
    return err;
}

int store_get_settings(struct store *store, struct settings *out)
{
    int err = 0;

    settings_init(out);
    store_lock_to_read(store);
    for (enum setting_key key = 0; key < SETTING_KEYS && !err; key++)
        err = load(store, key, out->values[key]);
    store_unlock(store);
    return err;
}

static int parse_changes(const struct settings *changes, struct settings *out)
{
    for (enum setting_key key = 0; key < SETTING_KEYS; key++) {
        const char *text = changes->values[key];
        const char *fault = *text ? setting_parse(key, text, out->values[key]) : NULL;

        if (fault)
            return log_fail(-EINVAL, "%s cannot be '%s': %s", setting_table[key].name, text, fault);
    }
    return 0;
}

int store_change_settings(struct store *store, const struct settings *changes)
{
    struct settings parsed = {0};
    struct meta *meta;

    int err = parse_changes(changes, &parsed);
    if (!err)
        err = members_need_format2(store->members, "a setting");
    if (err)
        return err;
    err = store_begin_patiently(store, STORE_SHRINK, 0, &meta);
    if (err)
        return log_errno(err, "cannot change the settings of %s", store->path);

    for (enum setting_key key = 0; key < SETTING_KEYS && !err; key++)
        if (parsed.values[key][0])
            err = meta_setting_set(meta, setting_table[key].name, parsed.values[key]);
    err = rows_result(store->rows, err);
    if (!err)
        err = store_apply_settings(store);
    store_unlock(store);
    if (!err)
        err = store_commit_patiently(store);
    return err ? log_errno(err, "cannot make the settings of %s durable", store->path) : 0;
}
