/* Results, written for people, for scripts and for Prometheus. */
#ifndef TOOLS_REPORT_H
#define TOOLS_REPORT_H

#include "tools/volume.h"

#include <stdio.h>

extern const char *const report_states[HEAL_FAILED + 1];
extern const char *const report_node_states[HEAL_NODE_STATE_FAULTY + 1];

typedef void report_status(FILE *out, const struct volume *volume,
                           const struct heal_status *status);
report_status report_status_text, report_status_json, report_status_metrics;

/* report_status_json asks the volume again if there are more lost files than the status lists. This
 * does not. */
report_status report_status_json_briefly;

/* The JSON object, and the sentence. Neither ends its line. */
void report_repair_json(FILE *out, const struct heal_repair_counts *counts);
void report_repair_text(FILE *out, const struct heal_repair_counts *counts);

void report_findings_json(FILE *out, const struct heal_findings *findings);

/* `remedy` is the sentence for errors that are left although no file is lost. */
void report_findings_text(FILE *out, const struct heal_findings *findings, const char *remedy);

#endif
