/* The kinds of trouble that a run may bring, which the command line can narrow. */
#ifndef TESTS_SIM_KINDS_H
#define TESTS_SIM_KINDS_H

#include <stdbool.h>

enum kind {
    KIND_BASIC,  /* Crashes, lost and damaged disks and volume files, and commands. */
    KIND_CLAIMS, /* No fault: compare status and repair with the disks in the basic rounds too. */
    KIND_DEAD,
    KIND_DEAD_CACHED,
    KIND_BAD_SHARDS,
    KIND_READ_ONLY,
    KIND_BAD_DIRECTORY,
    KIND_INODES,
    KIND_QUOTA,
    KIND_HOST,
    KIND_DENIED,
    KIND_SILENCE,
    KIND_OFFLINE,
    KIND_COUNT
};

/* Choose those in a list of names with commas between. False if one is unknown. */
bool kinds_choose(const char *list);
bool kind_is_chosen(enum kind kind);
bool kinds_are_all_chosen(void);

/* One of the chosen kinds from `first` to `last`, or KIND_COUNT if there is none. */
enum kind kinds_pick(enum kind first, enum kind last);

#endif
