/* Names are bytes, and need not be UTF-8. These write one as data, whatever it holds. */
#ifndef TOOLS_QUOTE_H
#define TOOLS_QUOTE_H

#include <stdio.h>

/* A JSON string. A byte that is not UTF-8 becomes \udc80 to \udcff, as in Python's os.fsdecode. */
void quote_json(FILE *out, const char *text);

/* A Prometheus label value, with its quotes. A byte that is not UTF-8 is spelled \xNN. */
void quote_label(FILE *out, const char *text);

/* For a terminal: as it is if that is harmless, otherwise as one word that bash reads back. */
void quote_shell(FILE *out, const char *text);

/* For a terminal, with no quotes: only what it would obey is spelled \xNN. */
void quote_prose(FILE *out, const char *text);

#endif
