/* Which calls the faults of the moment make fail. Each function gives 0 or a negative errno. */
#ifndef TESTS_SIM_REFUSE_H
#define TESTS_SIM_REFUSE_H

#include "tests/sim/disk.h"

enum call {
    CALL_LOOK_UP, /* Of a name in this directory. */
    CALL_OPEN,
    CALL_LIST,
    CALL_READ,
    CALL_MAY_WRITE, /* Opening for writing, or asking whether one could. */
    CALL_CHANGE_NAME,
    CALL_WRITE,
    CALL_ALLOCATE,
    CALL_SYNC,
};

/* The host's own trouble, which all disks share. */
struct host_trouble {
    int err;       /* -EMFILE, -ENFILE or -ENOMEM. */
    unsigned odds; /* One call in so many fails; 0 for none. */
    bool counted;
};

extern struct host_trouble host_trouble;

/* True one time in `odds`. The first time, the fault is counted as met. */
bool refuse_strikes(struct disk *disk, enum fault fault, uint64_t odds);

int refuse_disk(struct disk *disk); /* For any call at all that reaches the disk. */
int refuse_call(struct inode *inode, enum call call);
int refuse_new_inode(struct disk *disk);

/* How many more bytes the disk takes, and the error of a write that finds that none are left. */
uint64_t refuse_room(const struct disk *disk);
int refuse_for_room(struct disk *disk);
uint64_t refuse_shown_room(const struct disk *disk); /* What statvfs says, which may be more. */

#endif
