/* Decodes the bodies of records, for `keel log dump`. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_DECODE_H
#define KEEL_TOOLS_CLI_CLUSTER_DECODE_H

#include <jansson.h>

#include "log/format/record.h"

/* An object with the fields that are set, or null if the body says nothing or is not understood,
 * as in a log that a program keeps for itself. */
json_t *decode_record(const struct record *record);

#endif
