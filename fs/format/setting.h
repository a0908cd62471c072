/* The settings that `piggyfs set` keeps on the nodes, and the values that each may have. A new one
 * needs an entry in the enum below and in the table of setting.c, and nothing else to be set, sent
 * and shown. */
#ifndef FS_FORMAT_SETTING_H
#define FS_FORMAT_SETTING_H

#define SETTING_VALUE_BYTES 256 /* With the NUL. */

/* The order is on the control socket's wire. */
enum setting_key {
    SETTING_COMPRESSION,
    SETTING_SNAPSHOTS,
    SETTING_KEYS,
};

struct setting {
    const char *name;
    const char *initial; /* Its value until it is set. */
    const char *help;    /* For --help: whole lines, each with its newline. */

    /* Call it through setting_parse. `value` has SETTING_VALUE_BYTES, and may be rewritten. */
    const char *(*check)(char *value);
};

extern const struct setting setting_table[SETTING_KEYS];

/* By key. Where they are changes, an empty value leaves its setting alone. */
struct settings {
    char values[SETTING_KEYS][SETTING_VALUE_BYTES];
};

/* Give `out` the value as it is stored and shown. Any text may be given. Returns NULL, or what is
 * wrong with it. */
const char *setting_parse(enum setting_key key, const char *text, char out[SETTING_VALUE_BYTES]);

/* The level that a value of SETTING_COMPRESSION from setting_parse stands for; 0 for off. */
unsigned setting_compression_level(const char *value);

/* Those of a new volume, and of any in format 1. */
void settings_init(struct settings *out);

#endif
