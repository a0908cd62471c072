/* The rules for what format 2 adds: snapshots and shared segments. Private to this folder. */
#ifndef META_CHECK_PAST_H
#define META_CHECK_PAST_H

#include "meta/check_rule.h"

/* These come before the rules of the live tree, whose fixes rely on them; and these after. */
extern const struct rules check_snapshot_rules;
extern const struct rules check_past_rules;

#endif
