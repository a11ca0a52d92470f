/* Sets of containers. A set is a JSON string of ascending ranges of ids, such as "0-374,900-900",
 * so its size follows the number of orders and not that of containers: a port's 47,928 start out
 * as one range. Null is the empty set. The sets that are returned belong to the step. */
#ifndef SHIPPING_CONTAINERS_H
#define SHIPPING_CONTAINERS_H

#include "bench/shipping/actors/step.h"

json_int_t containers_count(const json_t *set);
bool containers_have(const json_t *set, json_int_t id);

json_t *containers_range(struct step *step, json_int_t first, json_int_t count);
json_t *containers_plus(struct step *step, const json_t *a, const json_t *b);
json_t *containers_minus(struct step *step, const json_t *a, const json_t *b);
json_t *containers_shared(struct step *step, const json_t *a, const json_t *b);
json_t *containers_merge(struct step *step, const json_t *sets); /* The union of an array. */

/* `count` neighbours from a random place in the set, which must have that many. */
json_t *containers_pick(struct step *step, const json_t *set, json_int_t count);

/* The same as plus and minus, on a field of an object. */
void containers_add(struct step *step, json_t *object, const char *key, const json_t *more);
void containers_remove(struct step *step, json_t *object, const char *key, const json_t *fewer);

#endif
