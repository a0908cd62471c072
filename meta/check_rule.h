/* One thing that fsck checks in the rows. Private to this folder. */
#ifndef META_CHECK_RULE_H
#define META_CHECK_RULE_H

#include <stddef.h>
#include <stdint.h>

struct check;

/* What the first column of a rule's query names. */
enum rule_subject {
    OF_INODE,
    OF_SEGMENT,
    OF_PAST_INODE, /* An inode as snapshots have it. */
    OF_SNAPSHOT,
};

struct rule {
    const char *find;
    const char *problem; /* A format for the second and third columns. */
    const char *fix;     /* Takes the first `fix_args` columns. */
    size_t fix_args;
    int (*fix_by)(struct check *check, uint64_t ino); /* If there is no `fix`. */
    enum rule_subject subject;
};

struct rules {
    const struct rule *list;
    size_t count;
};

#define RULES(array)                                                                               \
    {                                                                                              \
        (array), sizeof(array) / sizeof((array)[0])                                                \
    }

#endif
