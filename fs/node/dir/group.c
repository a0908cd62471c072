/* A draft joins the group when it is written, and leaves with the request that takes its result.
 * Only the request whose turn it is writes or syncs one. */
#include "fs/node/dir/group.h"

#include "fs/node/dir/draft.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

/* With this much written, a put waits for no others: a sync is cheap beside it. */
#define GROUP_BYTES (60 * MIB)

/* A request in line for its turn. */
struct waiter {
    bool brings_sync;       /* It is going to write a shard, and then to sync. */
    uint64_t bytes;         /* Of that shard, or 0. */
    unsigned share_percent; /* 0 unless it is background work. */
    TAILQ_ENTRY(waiter) link;
};

struct group {
    struct mutex lock; /* Guards the rest, and is never held across I/O. */
    pthread_cond_t changed;
    bool turn_taken;
    TAILQ_HEAD(, waiter) line;
    int64_t owed_bytes;    /* To background work, for what users have written ahead of it. */
    struct draft **drafts; /* Oldest first. */
    size_t count;
};

struct group *group_new(void)
{
    struct group *group = mem_zalloc(1, sizeof *group);

    mutex_init(&group->lock, LOCK_DIR_GROUP);
    cond_init(&group->changed);
    TAILQ_INIT(&group->line);
    return group;
}

void group_free(struct group *group)
{
    assert(group->count == 0);
    mutex_destroy(&group->lock);
    free(group->drafts);
    free(group);
}

/* Waiting for another request is no hang. If that one hangs, it misses its own deadline, which
 * ends this one too. */
static void wait_for_change(struct dir *dir, struct request *request)
{
    assert_held(&dir->group->lock);
    cond_wait_ms(&dir->group->changed, &dir->group->lock,
                 max_u64(dir->options->deadline_ms / 8, 1));
    request_progress(request);
}

static const struct waiter *first_of_users(const struct group *group)
{
    const struct waiter *waiter = TAILQ_FIRST(&group->line);

    assert_held(&group->lock);
    while (waiter && waiter->share_percent > 0)
        waiter = TAILQ_NEXT(waiter, link);
    return waiter;
}

static const struct waiter *first_of_background(const struct group *group)
{
    const struct waiter *waiter = TAILQ_FIRST(&group->line);

    assert_held(&group->lock);
    while (waiter && waiter->share_percent == 0)
        waiter = TAILQ_NEXT(waiter, link);
    return waiter;
}

/* Users go first, unless background work has had less than its share. */
static const struct waiter *next_in_line(const struct group *group)
{
    const struct waiter *user = first_of_users(group), *background = first_of_background(group);

    return background && (!user || group->owed_bytes > 0) ? background : user;
}

/* Keep the account of shares, while one side waits for the other. */
static void count_turn(struct group *group, const struct waiter *taker)
{
    const struct waiter *background = first_of_background(group);

    assert_held(&group->lock);
    if (!background || !first_of_users(group))
        return;
    uint64_t share = background->share_percent;
    if (taker == background)
        group->owed_bytes -= (int64_t)taker->bytes;
    else
        group->owed_bytes += (int64_t)(taker->bytes * share / (100 - share));
}

/* Wait in line, and return whether the request now has the turn. `own` is its draft, or NULL if it
 * has yet to write one. It leaves the line once that is settled, or when it has timed out with
 * nothing written. */
static bool take_turn(struct dir *dir, struct request *request, const struct draft *own)
{
    struct group *group = dir->group;
    struct waiter waiter = {
        .brings_sync = !own && request->put_kind != PUT_NEW_UNSYNCED,
        .bytes = own ? 0 : request->bytes,
        .share_percent = request->share_percent,
    };
    bool taken = false;

    assert_held(&group->lock);
    TAILQ_INSERT_TAIL(&group->line, &waiter, link);
    while (own ? own->state != DRAFT_SETTLED : !request->abandoned) {
        if (!group->turn_taken && next_in_line(group) == &waiter) {
            count_turn(group, &waiter);
            group->turn_taken = true;
            taken = true;
            break;
        }
        wait_for_change(dir, request);
    }
    TAILQ_REMOVE(&group->line, &waiter, link);
    if (!taken)
        cond_wake(&group->changed); /* Another may now be next. */
    return taken;
}

static void give_turn(struct group *group)
{
    assert_held(&group->lock);
    assert(group->turn_taken);
    group->turn_taken = false;
    cond_wake(&group->changed);
}

/* Make all the drafts durable that wait for it. The caller has the turn. The lock is given up
 * meanwhile. */
static void settle_all(struct dir *dir, struct request *request)
{
    struct group *group = dir->group;
    struct draft **drafts = mem_zalloc(group->count, sizeof *drafts);
    size_t count = 0;

    assert_held(&group->lock);
    assert(group->turn_taken);
    for (size_t i = 0; i < group->count; i++) {
        if (group->drafts[i]->state == DRAFT_WAITING) {
            group->drafts[i]->state = DRAFT_SYNCING;
            drafts[count++] = group->drafts[i];
        }
    }
    mutex_unlock(&group->lock);
    drafts_sync_bytes(request, drafts, count);
    drafts_sync_names(dir, request, drafts, count);
    mutex_lock(&group->lock);
    for (size_t i = 0; i < count; i++)
        drafts[i]->state = DRAFT_SETTLED;
    free(drafts);
}

/* Whether to leave the sync to a put that is in line, and would sync anyway. Only one of the same
 * side, users' or background, is sure to have its turn before this request has another. */
static bool should_let_others_write(const struct group *group, const struct request *request)
{
    const struct waiter *waiter;
    uint64_t bytes = 0;

    assert_held(&group->lock);
    for (size_t i = 0; i < group->count; i++)
        if (group->drafts[i]->state == DRAFT_WAITING)
            bytes += group->drafts[i]->bytes;
    if (bytes >= GROUP_BYTES)
        return false;
    TAILQ_FOREACH (waiter, &group->line, link)
        if (waiter->brings_sync && (request->share_percent > 0) == (waiter->share_percent > 0))
            return true;
    return false;
}

/* Have the request's draft settled, by this request or by another. The caller has the turn, and
 * loses it. */
static void settle_own(struct dir *dir, struct request *request, const struct draft *own)
{
    assert_held(&dir->group->lock);
    while (should_let_others_write(dir->group, request)) {
        give_turn(dir->group);
        if (!take_turn(dir, request, own))
            return;
    }
    settle_all(dir, request);
    give_turn(dir->group);
}

static void leave_group(struct group *group, const struct draft *draft)
{
    size_t kept = 0;

    assert_held(&group->lock);
    assert(draft->state != DRAFT_SYNCING);
    for (size_t i = 0; i < group->count; i++)
        if (group->drafts[i] != draft)
            group->drafts[kept++] = group->drafts[i];
    group->count = kept;
}

static bool name_is_waiting(const struct group *group, const char *name)
{
    assert_held(&group->lock);
    for (size_t i = 0; i < group->count; i++)
        if (group->drafts[i]->state == DRAFT_WAITING && !strcmp(group->drafts[i]->name, name))
            return true;
    return false;
}

int group_put(struct dir *dir, struct request *request)
{
    struct group *group = dir->group;

    mutex_lock(&group->lock);
    if (!take_turn(dir, request, NULL)) {
        mutex_unlock(&group->lock);
        return -ETIMEDOUT;
    }
    /* An earlier put of this name would find our file there, and take its own for lost. */
    if (name_is_waiting(group, request->name))
        settle_all(dir, request);
    mutex_unlock(&group->lock);

    request_progress(request);
    struct draft *draft = draft_write(dir, request);

    mutex_lock(&group->lock);
    if (draft->err) {
        give_turn(group);
        mutex_unlock(&group->lock);
        return draft_conclude(dir, request, draft);
    }
    group->drafts = mem_grow(group->drafts, group->count, sizeof *group->drafts);
    group->drafts[group->count++] = draft;
    if (request->put_kind == PUT_NEW_UNSYNCED) {
        draft->parked = true;
        give_turn(group);
        mutex_unlock(&group->lock);
        return 0;
    }
    settle_own(dir, request, draft);
    leave_group(group, draft);
    mutex_unlock(&group->lock);
    return draft_conclude(dir, request, draft);
}

/* Take over a parked draft of that name. NULL if there is none. */
static struct draft *claim_parked(struct group *group, const char *name)
{
    assert_held(&group->lock);
    for (size_t i = 0; i < group->count; i++) {
        struct draft *draft = group->drafts[i];

        if (draft->parked && !strcmp(draft->name, name)) {
            draft->parked = false;
            return draft;
        }
    }
    return NULL;
}

int group_sync(struct dir *dir, struct request *request)
{
    struct group *group = dir->group;

    mutex_lock(&group->lock);
    struct draft *draft = claim_parked(group, request->name);
    if (!draft) {
        mutex_unlock(&group->lock);
        return request_fail(request, -ENODEV, "the node was let go before %s was synced",
                            request->name);
    }
    if (take_turn(dir, request, draft))
        settle_own(dir, request, draft);
    leave_group(group, draft);
    mutex_unlock(&group->lock);
    return draft_conclude(dir, request, draft);
}

void group_forget(struct dir *dir, struct request *request)
{
    struct group *group = dir->group;

    mutex_lock(&group->lock);
    struct draft *draft = claim_parked(group, request->name);
    while (draft && draft->state == DRAFT_SYNCING)
        wait_for_change(dir, request);
    if (draft)
        leave_group(group, draft);
    mutex_unlock(&group->lock);
    if (draft)
        draft_free(dir, draft);
}

void group_forget_all(struct dir *dir)
{
    struct group *group = dir->group;

    assert(!group->turn_taken);
    while (group->count > 0)
        draft_free(dir, group->drafts[--group->count]);
}
