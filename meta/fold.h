/* Moving the pages in SQLite's log into the volume file. SQLite calls that a checkpoint, which here
 * means something else. Private to this folder. */
#ifndef META_FOLD_H
#define META_FOLD_H

#include "meta/meta.h"

/* From now on, fold after each commit that leaves the log long. */
void fold_when_due(struct meta *meta);

/* Fold as far as readers allow. Returns SQLite's result. */
int fold_log(struct meta *meta);

/* SQLite folds the log when it closes the file. Empty the spool first, and forbid the fold if that
 * fails, or if the log is damaged. */
void fold_prepare_close(struct meta *meta);

#endif
