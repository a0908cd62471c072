/* A work queue. With no threads, a job runs inside pool_run, which keeps a simulation repeatable.
 */
#ifndef FS_BASE_POOL_H
#define FS_BASE_POOL_H

struct pool;

int pool_open(const char *name, unsigned threads, struct pool **out);
void pool_close(struct pool *pool); /* Finishes the queued jobs first. Takes NULL. */

/* The caller must hold no lock that the job takes. */
void pool_run(struct pool *pool, void (*job)(void *arg), void *arg);

/* Wait until no job is queued or running. */
void pool_drain(struct pool *pool);

#endif
