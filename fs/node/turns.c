/* See turns.h. Work is counted in bytes and not timed, so the shares hold on a disk of any speed.
 */
#include "fs/node/turns.h"

#include "fs/base/clock.h"
#include "fs/base/lock.h"
#include "fs/base/util.h"

#include <assert.h>
#include <stdlib.h>

/* A spinning disk takes about 6 ms for the one and 25 for the other, which is what a user's read
 * may have to wait. Pieces are short for this long after a user's request. */
#define SHORT_PIECE_BYTES MIB
#define LONG_PIECE_BYTES (4 * MIB)
#define USERS_NEAR_MS 2000

/* What a disk could have moved in the time that it takes to reach a request's place. */
#define ROTATING_REQUEST_BYTES MIB
#define SOLID_REQUEST_BYTES (64 * KIB)

/* Changing sides costs two seeks, so a shorter turn is not worth it. */
#define TURN_BYTES_MIN (4 * MIB)
#define TURN_BYTES_MAX (48 * MIB)

/* One side's request may be stuck, as on a bad sector. The other then goes on beside it. */
#define WAIT_MS_MAX 2000
#define WAKE_MS 20

struct turns {
    struct mutex lock; /* Guards all the rest. */
    pthread_cond_t changed;
    bool rotating;

    unsigned user_reads, user_writes; /* Queued or running. */
    uint64_t users_near_until_ms;
    unsigned barriers; /* Requests that run alone, queued or running. */

    uint64_t background_bytes; /* Queued, or in running requests' later pieces. */
    unsigned share_percent;    /* That of the latest background request. */
    uint64_t credit_bytes;
    bool background_has_turn;
};

struct turns *turns_new(void)
{
    struct turns *turns = mem_zalloc(1, sizeof *turns);

    mutex_init(&turns->lock, LOCK_NODE_TURNS);
    cond_init(&turns->changed);
    return turns;
}

void turns_free(struct turns *turns)
{
    mutex_destroy(&turns->lock);
    free(turns);
}

void turns_set_rotating(struct turns *turns, bool rotating)
{
    mutex_lock(&turns->lock);
    turns->rotating = rotating;
    mutex_unlock(&turns->lock);
}

static bool is_background(const struct request *request)
{
    return request->share_percent > 0;
}

static bool is_barrier(const struct request *request)
{
    return request->op != OP_READ && request->op != OP_PUT && request->op != OP_APPEND;
}

void turns_enter(struct turns *turns, struct request *request)
{
    request->turns = turns;
    mutex_lock(&turns->lock);
    if (is_barrier(request)) {
        turns->barriers++;
        cond_wake(&turns->changed);
    } else if (is_background(request)) {
        request->turn_bytes = request->bytes;
        turns->background_bytes += request->bytes;
        turns->share_percent = request->share_percent;
    } else if (request->op == OP_READ) {
        turns->user_reads++;
    } else {
        turns->user_writes++;
    }
    mutex_unlock(&turns->lock);
}

/* The background request no longer waits to move these bytes. */
static void drop_background_bytes(struct turns *turns, struct request *request, uint64_t bytes)
{
    assert_held(&turns->lock);
    bytes = min_u64(bytes, request->turn_bytes); /* A request that is tried again asks for more. */
    request->turn_bytes -= bytes;
    turns->background_bytes -= bytes;
    if (turns->background_has_turn && (!turns->credit_bytes || !turns->background_bytes)) {
        turns->background_has_turn = false;
        cond_wake(&turns->changed);
    }
}

static void end_user_request(struct turns *turns, const struct request *request)
{
    assert_held(&turns->lock);
    if (request->op == OP_READ)
        turns->user_reads--;
    else
        turns->user_writes--;
    turns->users_near_until_ms = clock_ms() + USERS_NEAR_MS;
    if (!turns->background_bytes)
        return;

    uint64_t cost =
        request->bytes + (turns->rotating ? ROTATING_REQUEST_BYTES : SOLID_REQUEST_BYTES);
    assert(turns->share_percent < 100);
    uint64_t earned = cost * turns->share_percent / (100 - turns->share_percent);
    turns->credit_bytes = min_u64(turns->credit_bytes + earned, TURN_BYTES_MAX);
    if (turns->credit_bytes >= TURN_BYTES_MIN)
        turns->background_has_turn = true;
    if (turns->background_has_turn || !turns->user_reads)
        cond_wake(&turns->changed);
}

void turns_leave(struct request *request)
{
    struct turns *turns = request->turns;

    if (!turns)
        return;
    request->turns = NULL;
    mutex_lock(&turns->lock);
    if (is_barrier(request))
        turns->barriers--;
    else if (is_background(request))
        drop_background_bytes(turns, request, request->turn_bytes);
    else
        end_user_request(turns, request);
    mutex_unlock(&turns->lock);
}

static bool must_wait(const struct turns *turns, const struct request *request)
{
    assert_held(&turns->lock);

    /* The other side's request may be queued behind the barrier, which waits for this one. */
    if (turns->barriers > 0)
        return false;
    if (!is_background(request))
        return turns->background_has_turn && turns->rotating;
    if (turns->background_has_turn)
        return false;
    /* Puts stand in a line of their own, where a user's may be waiting for this one to end. */
    if (request->op == OP_PUT)
        return turns->user_reads > 0 && turns->user_writes == 0;
    return turns->user_reads > 0 || turns->user_writes > 0;
}

/* This is no fault of the disk, so it does not count towards the request's deadline. */
static void wait_for_turn(struct turns *turns, struct request *request)
{
    assert_held(&turns->lock);
    if (!must_wait(turns, request))
        return;

    uint64_t until_ms = clock_ms() + WAIT_MS_MAX;
    do {
        cond_wait_ms(&turns->changed, &turns->lock, WAKE_MS);
        request_progress(request);
    } while (must_wait(turns, request) && !request->abandoned && clock_ms() < until_ms);
}

void turns_wait_for_background(struct request *request)
{
    struct turns *turns = request->turns;

    if (!turns)
        return;
    mutex_lock(&turns->lock);
    wait_for_turn(turns, request);
    mutex_unlock(&turns->lock);
}

static uint64_t piece_bytes(const struct turns *turns, const struct request *request)
{
    assert_held(&turns->lock);
    bool users_near =
        turns->user_reads > 0 || turns->user_writes > 0 || clock_ms() < turns->users_near_until_ms;

    /* Each piece of a put costs the filesystem an update of its own, and the kernel and the disk
     * put a lone read before writes by themselves. */
    if (!users_near)
        return request->op == OP_PUT ? request->bytes : LONG_PIECE_BYTES;

    /* Short reads get in between any two pieces, so work that is to have most of the disk needs
     * long ones. */
    return request->share_percent > 50 ? LONG_PIECE_BYTES : SHORT_PIECE_BYTES;
}

uint64_t turns_next_piece(struct request *request, uint64_t left)
{
    struct turns *turns = request->turns;

    if (!turns || !is_background(request))
        return left;
    request_progress(request);
    mutex_lock(&turns->lock);
    wait_for_turn(turns, request);

    /* A short remainder, such as a shard's head makes, is not worth a piece of its own. */
    uint64_t piece = piece_bytes(turns, request);
    if (left < piece + piece / 4)
        piece = left;

    /* The share is a floor, so what is done while users leave the disk alone counts towards it. */
    turns->credit_bytes = sub_or_0(turns->credit_bytes, piece);
    drop_background_bytes(turns, request, piece);
    mutex_unlock(&turns->lock);
    return piece;
}
