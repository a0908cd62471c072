/* Getting a passphrase from the user. All log why they fail, and never what was typed or read. */
#ifndef TOOLS_ASK_H
#define TOOLS_ASK_H

#include "fs/crypt/passphrase.h"

/* The file's bytes, less one last newline. It may be a pipe. */
int ask_file(const char *path, struct passphrase **out);

bool ask_has_terminal(void);

/* One line from /dev/tty, which is not shown. A signal ends the process meanwhile. */
int ask_terminal(const char *prompt, struct passphrase **out);

/* Twice, for a new one. */
int ask_terminal_twice(const char *prompt, struct passphrase **out);

/* Through systemd-ask-password, as at boot. */
int ask_systemd(const char *prompt, const char *volume, struct passphrase **out);

#endif
