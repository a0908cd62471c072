/* The life of the simulated volume: opening, crashing and coming back.
 *
 * 1. No more disks are harmed between two mendings than the tolerance that status showed at the
 *    first of them, unless status has since shown that the volume stands it.
 * 2. An outage may take any number of disks, but destroys nothing and ends before any opening.
 * 3. What returns after the instant of a crash is not believed, and what it wrote is undone. */
#ifndef TESTS_SIM_LIFE_H
#define TESTS_SIM_LIFE_H

#include "fs/base/util.h"
#include "fs/files/files.h"
#include "fs/heal/heal.h"
#include "tests/sim/disk.h"

struct life {
    const char *path;
    char locations[SLOTS][24];
    uint64_t disk_bytes;
    size_t scale;        /* Of writes. */
    bool tight;          /* The files may not fit. */
    bool may_be_limited; /* The disks are of a kind that can have quotas. */
    bool large;          /* Long tails, and shards with several blocks to a sub-chunk. */
    bool encrypted;
    bool spinning; /* So shards share their syncs, and on roomy disks segments are staged. */

    struct store *store; /* These three are NULL while it is closed. */
    struct files *files;
    struct heal *heal;
    uint64_t members;         /* Slots, and the parity, as last seen. */
    uint64_t journal_members; /* Those of them that hold no shards. */
    unsigned parity;
    unsigned format;        /* That it is known to have for good. */
    unsigned spare_after_s; /* Of this opening. */

    unsigned tolerance; /* (1) */
    bool outage;        /* (2) */
    bool disturbed;     /* More than crashes have happened since the last mending. */
    bool swapped;       /* Two disks have changed places since then. */
    bool roles_changed; /* At some time, a disk may have been rebuilt as another member. */
    bool file_damaged;
    bool limited;       /* The disks have a quota, or few inodes. */
    bool checks_claims; /* Now and then, hold the status against the truth. */
    uint64_t harms;     /* How often a disk has been harmed. */
};

extern struct life life;

void life_create(const char *scratch);
void life_create_small(const char *scratch); /* Few disks, with room, and small files. */
void life_add_disk(unsigned slot);
void life_note_members(void);
unsigned life_data_nodes(void);
unsigned life_slot_of(const char *location);
uint64_t life_filled_slots(void);
uint64_t life_harmed_slots(void);
unsigned life_harmed_disks(void);
void life_stop_faults(void);
void life_end_outage(void); /* Stop the faults, and let the volume look at its nodes again. */
/* Whether a call that has just worked may fail the next time, with no new fault in between. */
bool life_calls_fail_at_random(void);
/* The volume has had the time to write down the damage that it has met on these slots. */
void life_note_damage_recorded(uint64_t slots);
uint64_t life_slots_with_damage_met(void);

/* Call around anything that may crash. With `crash` it probably will, at a random call. */
void life_begin(enum activity activity, bool crash);
/* Instead, crash at about the next sync of that kind. */
void life_aim_crash(enum sync_kind kind);
/* The crash has not come, and must not come in whatever is next. */
void life_call_off_crash(void);
/* Fails the run unless err is 0 or the faults of the moment explain it. True if it worked. */
bool life_end(int err);
/* Have something happen in the middle of whatever comes next. */
void life_schedule(void (*strike)(void));
/* The same, at the first call at which it is due. The strike sets `disturbed` if it should. */
void life_schedule_when(bool (*is_due)(void), void (*strike)(void));
void life_crash_within(uint64_t count); /* At one of that many calls, from this one on. */

void life_crash(bool power_cut); /* Now, unless it has already. Leaves the volume closed. */
void life_close(bool crash);     /* It is open and alive. */
/* Do what an operator would until the volume is open and writable, and check its tree. With `rough`
 * that too may crash. */
void life_open(bool rough);
/* Run fsck -y on the closed volume. False if it crashed or failed. */
bool life_fsck(bool deep, bool crash);
/* Make room on the tight disks that have less than this free. False if none has. */
bool life_enlarge_tight_disks(uint64_t free_bytes);
/* Run upgrade on the closed volume. True if it crashed. */
bool life_upgrade(bool crash);
void life_expect_clean(const char *when); /* fsck -n --deep finds and changes nothing. */
void life_open_at_rest(void); /* For reading, as status opens a volume that is not mounted. */
void life_abandon(void);      /* Let go of it, and write nothing. */

#endif
