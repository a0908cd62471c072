/* The arithmetic of a schedule. scheduler.c acts on it. */
#include "fs/snapshots/periods.h"

#include "fs/snapshots/snapshots.h"

#include <assert.h>
#include <string.h>
#include <time.h>

/* Samba's shadow:format is documented as this. */
#define NAME_FORMAT SNAPSHOTS_AUTO_PREFIX "%Y.%m.%d-%H.%M.%S"

#define YEAR_10000_S INT64_C(253402300800)

bool periods_name(int64_t time_s, struct scheduled *out)
{
    const time_t time = (time_t)time_s;
    struct tm utc;

    *out = (struct scheduled){.time_s = time_s};
    if (time_s < 0 || time_s >= YEAR_10000_S || !gmtime_r(&time, &utc))
        return false;
    return strftime(out->name, sizeof out->name, NAME_FORMAT, &utc) > 0;
}

bool periods_read_name(const char *name, struct scheduled *out)
{
    struct tm utc = {0};

    if (!strptime(name, NAME_FORMAT, &utc))
        return false;
    return periods_name(timegm(&utc), out) && strcmp(out->name, name) == 0;
}

static int64_t shortest_interval(const struct schedule *schedule)
{
    assert(schedule->count > 0);
    int64_t shortest_s = schedule->rules[0].interval_s;

    for (unsigned i = 1; i < schedule->count; i++)
        if (schedule->rules[i].interval_s < shortest_s)
            shortest_s = schedule->rules[i].interval_s;
    return shortest_s;
}

int64_t periods_next_start(const struct schedule *schedule, int64_t now_s)
{
    int64_t interval_s = shortest_interval(schedule);

    return (now_s / interval_s + 1) * interval_s;
}

bool periods_lack_one(const struct schedule *schedule, const struct scheduled *list, size_t count,
                      int64_t now_s)
{
    int64_t interval_s = shortest_interval(schedule);

    for (size_t i = 0; i < count; i++)
        if (list[i].time_s / interval_s == now_s / interval_s)
            return false;
    return true;
}

static bool is_first_of_period(const struct scheduled *list, size_t index, int64_t interval_s)
{
    return index == 0 || list[index - 1].time_s / interval_s != list[index].time_s / interval_s;
}

/* The last periods are those that came last, and not those with the highest numbers. Otherwise
 * snapshots from a clock that was once years ahead would fill the rule for as many years. */
static void keep_for_rule(const struct schedule_rule *rule, struct scheduled *list, size_t count)
{
    uint64_t periods = 0;

    for (size_t left = count; left > 0 && periods < rule->keep; left--) {
        if (is_first_of_period(list, left - 1, rule->interval_s)) {
            list[left - 1].kept = true;
            periods++;
        }
    }
}

void periods_choose_kept(const struct schedule *schedule, struct scheduled *list, size_t count)
{
    assert(schedule->count > 0);
    for (size_t i = 0; i < count; i++)
        list[i].kept = i == count - 1;
    for (unsigned i = 0; i < schedule->count; i++)
        keep_for_rule(&schedule->rules[i], list, count);
}
