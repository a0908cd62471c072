/* What is worth knowing about a volume's layout, though nothing is wrong with its data. */
#ifndef TOOLS_REPORT_NOTES_H
#define TOOLS_REPORT_NOTES_H

#include "tools/volume.h"

#include <stdio.h>

/* How many of the nodes are not journal nodes. */
unsigned report_data_nodes(const struct heal_status *status);

/* The data shards that segments really get, which too few nodes make fewer than the shape's. */
unsigned report_real_data_shards(const struct heal_status *status);

/* Say what a recode would gain from nodes that the shape leaves unused, and give its command.
 * NULL if there are none. The caller frees it. */
char *report_recode_advice(const struct volume *volume, const struct heal_status *status);

/* Status's "journal:" line, or nothing if the volume has no journal node. */
void report_journal(FILE *out, const struct heal_status *status);

/* Status's "note:" line, or nothing. */
void report_notes(FILE *out, const struct volume *volume, const struct heal_status *status);

/* What to do about segments that are still to move. @ stands for the volume. */
const char *report_move_advice(const struct volume *volume, const struct heal_status *status);

#endif
