/* The volume file is real SQLite in a real directory. Its past states are copies, taken between
 * SQLite's calls. */
#ifndef TESTS_SIM_VOLUME_FILE_H
#define TESTS_SIM_VOLUME_FILE_H

#include <stdbool.h>

enum volume_copy {
    COPY_AT_CRASH,
    COPY_RECENT,
    COPY_OLD,
    COPY_COUNT
};

const char *volume_file_init(const char *scratch); /* Returns its path. */
bool volume_file_exists(void);
bool volume_file_is_being_made(void); /* A new one lies beside it. */
unsigned volume_file_format(void);    /* As its header says; 0 if it has none. */
void volume_file_copy(enum volume_copy copy);
bool volume_file_put_back(enum volume_copy copy); /* False if there is no such copy. */
bool volume_file_is(enum volume_copy copy);       /* Whether every byte is as in that copy. */
void volume_file_delete(bool lock_too);
void volume_file_damage(void);

#endif
