/* Mutexes, their order, and condition variables.
 *
 * Every mutex has a rank. A thread may wait for a mutex only if all that it holds stand higher in
 * the list below, so no two threads can wait for each other. Builds with CHECK_LOCKS, which include
 * all sanitizer builds, abort when that order is broken or an assertion below fails. Other builds
 * check neither.
 *
 * These calls can fail only through our own mistake, and then abort. */
#ifndef FS_BASE_LOCK_H
#define FS_BASE_LOCK_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

/* Outermost first. Each folder's private.h says what its locks guard. */
enum lock_rank {
    LOCK_SCHEDULER,
    LOCK_HEAL_COMMAND,
    LOCK_HEAL_OFFLINE,
    LOCK_HEAL_VERIFICATION,
    LOCK_FILES_REAP, /* Inside those, since a command's progress callback may use the files. */
    LOCK_HEAL_MOVER,
    LOCK_HEAL_INVENTORY,
    LOCK_CHECKPOINT,
    LOCK_MEMBERS_ADMIN,
    LOCK_JOURNAL,

    /* No request to a node is waited for under these. */
    LOCK_ROWS,
    LOCK_FILES,
    LOCK_JOURNAL_LIST,
    LOCK_MEMBERS_STATE,
    LOCK_HEAL_STATE,
    LOCK_CACHE,
    LOCK_CODES,

    /* The daemon's own. */
    LOCK_CONTROL,
    LOCK_PROGRESS,
    LOCK_FUSE_LOOP,
    LOCK_FUSE_GUARD,
    LOCK_FUSE_PAGES,

    /* Inside a node. With inline_io, a whole request runs under its queue's lock. */
    LOCK_NODE_QUEUE,
    LOCK_DIR_GROUP,
    LOCK_DIR_NAME,
    LOCK_DIR_TIDY,
    LOCK_DIR_DURABLE,
    LOCK_DIR_LEDGER,
    LOCK_DIR_DEVICE,
    LOCK_DIR_FDCACHE,
    LOCK_S3_RENEWAL, /* A renewal that a quota refuses gives up the ballast. */
    LOCK_S3_BALLAST,
    LOCK_S3_COUNTING,
    LOCK_S3_LEASE,
    LOCK_S3_USAGE,
    LOCK_S3_CLIENT,
    LOCK_S3_CONNECTIONS,
    LOCK_NODE_TURNS,

    LOCK_POOL,
    LOCK_CONTROL_CALL, /* Whatever logs during a command takes this, to pass the line on. */
    LOCK_LEAF,         /* Nothing at all is taken under it. */
    LOCK_RANK_COUNT,
};

struct mutex {
    pthread_mutex_t posix;
    enum lock_rank rank;
};

#define MUTEX_INITIALIZER(rank)                                                                    \
    {                                                                                              \
        PTHREAD_MUTEX_INITIALIZER, rank                                                            \
    }

void mutex_init(struct mutex *mutex, enum lock_rank rank);
void mutex_destroy(struct mutex *mutex);
void mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);

/* These return whether they got it. */
bool mutex_try_lock(struct mutex *mutex);
bool mutex_lock_within(struct mutex *mutex, uint64_t ms);

void cond_init(pthread_cond_t *cond);
void cond_wake(pthread_cond_t *cond); /* Wakes every waiter. */
void cond_wake_one(pthread_cond_t *cond);
void cond_wait(pthread_cond_t *cond, struct mutex *mutex);
void cond_wait_ms(pthread_cond_t *cond, struct mutex *mutex, uint64_t ms);

#ifdef CHECK_LOCKS

/* The calling thread holds this very mutex. */
#define assert_held(mutex) lock_check_held(mutex, __func__)

/* The calling thread could wait for a lock of that rank: it holds none as far in. */
#define assert_may_lock(rank) lock_check_order(rank, __func__)

void lock_check_held(const struct mutex *mutex, const char *function);
void lock_check_order(enum lock_rank rank, const char *function);

/* For a lock that is no mutex, such as a queue of tickets: call these around holding it. */
void lock_note_taken(enum lock_rank rank, const void *lock);
void lock_note_given(enum lock_rank rank, const void *lock);

#else

#define assert_held(mutex) ((void)(mutex))
#define assert_may_lock(rank) ((void)(rank))
#define lock_note_taken(rank, lock) ((void)(rank), (void)(lock))
#define lock_note_given(rank, lock) ((void)(rank), (void)(lock))

#endif

/* For a test in which one thread plays two: run `work` as if no lock were held. */
void lock_run_as_other_thread(void (*work)(void *arg), void *arg);

#endif
