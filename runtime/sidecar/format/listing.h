/* The flow's rows, as KAR lists them over HTTP and on the command line. */
#ifndef KEEL_RUNTIME_SIDECAR_FORMAT_LISTING_H
#define KEEL_RUNTIME_SIDECAR_FORMAT_LISTING_H

#include "runtime/protocol/query.h"

/* What a member without a service is listed with. */
#define KAR_NO_SERVICE "kar.none"

/* A sidecar's `details` in its greeting are this and the number of its port. */
#define KAR_PORT_DETAIL "kar-port="

/* "node-MEMBER" */
void listing_put_member_id(struct buffer *out, uint64_t member);

void listing_put_members(struct buffer *out, struct reader member_rows, bool json);
void listing_put_actors(struct buffer *out, struct reader actor_rows, bool json);

/* One JSON object, with submaps nested in it. A submap hides a plain entry of the same name, and a
 * value that is not JSON shows as null. */
void listing_put_state(struct buffer *out, struct reader pairs);

#endif
