/* Where this command's passphrase comes from. It goes to fs/crypt's supply, so a command needs no
 * code of its own to open an encrypted volume. Nothing is read or asked until one is opened. */
#ifndef TOOLS_KEY_SOURCE_H
#define TOOLS_KEY_SOURCE_H

/* --key-file, or NULL for the terminal. cli_parse calls it for every command. It is copied. */
void key_source_set_file(const char *path);

/* How to ask, if there is no file. */
enum key_asking {
    KEY_ASK_ONCE, /* The default. */
    KEY_ASK_TWICE,
    KEY_ASK_OR_SYSTEMD,
};

void key_source_set_asking(enum key_asking how);

#endif
