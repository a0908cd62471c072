/* A node's threads, and the deadline that they work under. */
#ifndef FS_NODE_QUEUE_H
#define FS_NODE_QUEUE_H

#include "fs/node/backend.h"

struct queue;

/* A request on its way through a queue. Its owner fills in the first two fields. */
struct job {
    enum lane lane;
    void (*release)(struct job *job); /* The queue is done with it. */

    struct queue *queue;
    struct job *next;  /* In its lane, while it waits. */
    uint64_t sequence; /* The order of submission, across all lanes. */
    atomic_uint state; /* An event that is set once `err` is final. */
    int err;
    struct request request;
};

struct queue_owner {
    int (*run)(void *arg, struct request *request);
    void (*closed)(void *arg); /* After queue_close, once no request is running. */
    void *arg;
};

/* `threads` limits how many requests run at once in each lane. Threads are started as they are
 * needed. On failure, owner.closed has been called. */
int queue_open(struct queue_owner owner, const unsigned threads[LANE_COUNT],
               const struct node_options *options, struct queue **out);

/* Nothing may be queued. Does not wait for requests that have timed out. */
void queue_close(struct queue *queue);

/* See node_take_hang, node_take_late_failure and node_stretch_deadline. */
bool queue_take_hang(struct queue *queue);
bool queue_take_late_failure(struct queue *queue, char name[NODE_NAME_BYTES]);
void queue_set_deadline(struct queue *queue, uint64_t deadline_ms);

/* Change a lane's limit, for jobs that start from now on. A running request may call this. */
void queue_set_threads(struct queue *queue, enum lane lane, unsigned threads);

/* If the queue is hung, the job fails at once with -ETIMEDOUT. With inline_io, it runs in this
 * call. */
void queue_submit(struct queue *queue, struct job *job);

/* End a job that is not queued or running, and release it. */
void job_finish(struct job *job, int err);

/* If the request is then `abandoned`, it may still be running, and its results must not be read.
 * If `unwanted` is not NULL, the request is told once that is set, or until_ms has passed. */
int job_wait(struct job *job, const atomic_bool *unwanted, uint64_t until_ms);
bool job_done(const struct job *job);

#endif
