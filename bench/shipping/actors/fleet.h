/* The ships, and the two ports that each shuttles between. */
#ifndef SHIPPING_FLEET_H
#define SHIPPING_FLEET_H

enum { FLEET_MAX = 20, DAYS_IN_PORT = 2 };

struct ship {
    const char *name;
    const char *ports[2];
    int days; /* At sea, each way. */
    int capacity;
};

extern const struct ship fleet[FLEET_MAX];

#endif
