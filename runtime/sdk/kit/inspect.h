/* What a test may ask of its kit. Each appends the JSON that enum kit_operation describes. */
#ifndef KEEL_RUNTIME_SDK_KIT_INSPECT_H
#define KEEL_RUNTIME_SDK_KIT_INSPECT_H

#include "runtime/sdk/kit/world.h"

int kit_put_failed(struct kit_world *world, struct buffer *out, struct error *error);
int kit_put_events(struct kit_world *world, struct bytes topic, struct buffer *out,
                   struct error *error);

#endif
