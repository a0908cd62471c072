/* What a schedule asks for: when to take a snapshot, what to call it, and which ones to keep. A
 * period is Unix time divided by an interval. Nothing here reads a clock or a row, and no schedule
 * that is given may be off. */
#ifndef FS_SNAPSHOTS_PERIODS_H
#define FS_SNAPSHOTS_PERIODS_H

#include "fs/format/schedule.h"
#include "meta/snapshot.h"

/* One of the schedule's snapshots. Lists of them are in the order of taking, which is not that of
 * `time_s` if the clock has been set back. */
struct scheduled {
    char name[META_SNAPSHOT_NAME_MAX + 1];
    int64_t time_s;
    bool kept;
};

/* The snapshot that is taken at that time. False if no name can show it. */
bool periods_name(int64_t time_s, struct scheduled *out);

/* The reverse. False unless periods_name gives that very name for some time. */
bool periods_read_name(const char *name, struct scheduled *out);

/* When the next period of the shortest interval begins. */
int64_t periods_next_start(const struct schedule *schedule, int64_t now_s);

/* Whether the present period of the shortest interval has no snapshot yet. */
bool periods_lack_one(const struct schedule *schedule, const struct scheduled *list, size_t count,
                      int64_t now_s);

/* Set `kept` in each. The present time plays no part, so a wrong clock expires nothing. */
void periods_choose_kept(const struct schedule *schedule, struct scheduled *list, size_t count);

#endif
