/* Checking and writing the members' labels and roots. */
#ifndef FS_MEMBERS_LABELS_H
#define FS_MEMBERS_LABELS_H

#include "fs/members/table.h"

/* Count the members that are missing, or whose label or root is damaged, and log each unless
 * `quiet`. If `strict`, a root that is merely old counts too. */
uint64_t members_count_faults(struct members *members, bool strict, bool quiet);

/* Write those labels and roots again. Failures are logged. */
void members_fix(struct members *members);

/* Label the members that came up without a label, and return how many took one. */
unsigned members_fix_missing_labels(struct members *members);

/* For a new volume: make every member's node, and undo that if the creation fails. */
int members_label_all(struct members *members);
void members_erase_all(struct members *members);

#endif
