/* The settings that KAR's commands share, from flags, the environment and -config_dir. */
#ifndef KEEL_TOOLS_CLI_KAR_KAR_H
#define KEEL_TOOLS_CLI_KAR_KAR_H

#include "runtime/member/member.h"
#include "runtime/member/redis/redis.h"
#include "tools/cli/remote.h"

enum kar_store { KAR_STORE_AUTOMATIC, KAR_STORE_LOG, KAR_STORE_REDIS, KAR_STORE_DISPOSABLE };

struct kar {
    const struct command *command;
    struct loop *loop;

    const char *application, *cluster, *tls;
    uint64_t join_timeout;
    int64_t retry_limit;
    enum kar_store store;       /* Automatic only if Redis has a host. */
    struct redis_options redis; /* `host` is null if none is set. */

    char **owned; /* Text that the settings point to. */
    size_t owned_count, owned_capacity;
};

/* Parses the shared flags and the command's own, and opens the loop. Returns the number of
 * operands, which are moved to the front of `arguments`. Exits if the settings are unusable. */
size_t kar_begin(struct kar *kar, const struct command *command, struct flag *own_flags,
                 char **arguments);

/* Returns `exit_code`. */
int kar_end(struct kar *kar, int exit_code);

/* Logs as KAR does, and exits with 1. */
_Noreturn void kar_fatal(const char *format, ...) PRINTF_LIKE(1);

/* The value of a flag, which may be negative. Exits with EXIT_USAGE if it is malformed. */
int64_t kar_duration(const struct kar *kar, const char *flag, const char *text);

/* The same, where anything but a positive value means none, and gives 0. */
uint64_t kar_timeout(const struct kar *kar, const char *flag, const char *text);

#define KAR_HOST_TIMEOUT_FLAG(text_variable)                                                       \
    {                                                                                              \
        "missing_component_timeout", "DURATION",                                                   \
            "How long a call waits for a host of its type, or 0", .text = &(text_variable)         \
    }

/* For questions that need no membership. It is open, on the loop of `kar`, and is not closed. */
struct remote kar_remote(const struct kar *kar);

/* What a member needs to join the application. With `with_state`, that includes its store. */
struct member_options kar_member_options(struct kar *kar, bool with_state);

#endif
