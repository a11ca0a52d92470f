/* The sidecar: a member that speaks KAR's HTTP protocol to one application process. */
#ifndef KEEL_RUNTIME_SIDECAR_SIDECAR_H
#define KEEL_RUNTIME_SIDECAR_SIDECAR_H

#include "runtime/member/member.h"

struct sidecar_options {
    struct member_options member; /* All but greeting.details. */
    const char *address;          /* To listen on. */
    char **command;               /* Null if somebody else runs the application. */

    uint16_t app_port;
    bool http2;            /* For callbacks. */
    int64_t retry_limit;   /* See runtime/sidecar/host/host.h. */
    uint64_t host_timeout; /* For calls to a type that nobody offers. 0: none. */

    /* After SIGTERM, for running methods to end; and again, for the application to exit. */
    uint64_t drain_timeout;
};

/* Runs until the application or the membership is over, and returns the exit code. It takes over
 * the process's signals, so call it before any thread starts. It logs its own failures. */
int sidecar_run(struct loop *loop, const struct sidecar_options *options);

#endif
