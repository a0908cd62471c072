/* The list of snapshots and a diff, written for people and for scripts. */
#ifndef TOOLS_REPORT_SNAPSHOTS_H
#define TOOLS_REPORT_SNAPSHOTS_H

#include "fs/snapshots/snapshots.h"

#include <stdio.h>

void report_snapshots_text(FILE *out, const struct snapshot_info *list, size_t count);
void report_snapshots_json(FILE *out, const struct snapshot_info *list, size_t count);

/* A diff is written as it comes. */
struct diff_report {
    FILE *out;
    bool json;
    uint64_t count; /* Starts at 0. */
};

/* It stops the diff once `out` has failed. */
struct snapshot_change_sink report_diff_sink(struct diff_report *report);

/* Only for a diff that has succeeded: the JSON of any other must not pass for whole. */
void report_diff_end(const struct diff_report *report);

#endif
