/* What other members send, as the JSON that a language can parse. A C program or a Kafka client may
 * send any bytes, and those that are not JSON become a string. Nothing here has state. */
#ifndef KEEL_RUNTIME_SDK_BINDING_VALUES_H
#define KEEL_RUNTIME_SDK_BINDING_VALUES_H

#include "runtime/member/answer.h"

bool is_utf8(struct bytes text);

/* Empty bytes become an empty string. */
void put_value(struct buffer *out, struct bytes value);

/* Appends nothing for a method that returned nothing. */
void put_result(struct buffer *out, struct flow_message result);

/* Appends an array, and then any keywords as an object. Returns the size of the array. */
size_t put_arguments(struct buffer *out, const struct flow_delivery *delivery);

/* Appends the value of a BINDING_FAILURE. */
void put_failure(struct buffer *out, const struct member_answer *answer);

/* The body of a request to `target` that has these arguments. */
int arguments_for(const struct flow_target *target, struct bytes arguments, struct bytes *body,
                  struct error *error);

/* Fails for a value that is nested too deeply for its receiver to take it as JSON. */
int check_depth(struct bytes value, struct error *error);

#endif
