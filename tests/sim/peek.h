/* All that the simulation knows of the open store and that no public header tells. */
#ifndef TESTS_SIM_PEEK_H
#define TESTS_SIM_PEEK_H

#include "fs/format/root.h"
#include "fs/store/store.h"

const struct root *peek_root(const struct store *store);
bool peek_any_faulty(const struct store *store); /* Or would be, if more than r could. */
unsigned peek_working_data_nodes(const struct store *store);
uint64_t peek_attaches(const struct store *store);     /* How often a member has come up. */
uint64_t peek_durable_seq(const struct store *store);  /* The last record that is durable. */
bool peek_record_pending(const struct store *store);   /* One is cut, and not durable yet. */
uint64_t peek_damage_finds(const struct store *store); /* Shards found damaged since opening. */
bool peek_scrub_interrupted(const struct store *store);

/* What the store's two threads would do. */
bool peek_checkpoint_due(struct store *store);
int peek_take_checkpoint(struct store *store);
int peek_commit_tick(struct store *store);
int peek_commit_tick_patiently(struct store *store); /* 0 also if it leaves its cut waiting. */

/* Fail unless the census is right, and the surveys that go by it agree with one of every row. */
struct heal;
void peek_check_sums(struct store *store, struct heal *heal);

#endif
