/* The application's process, which never outlives the sidecar.
 *
 * The kernel kills the direct child when the sidecar dies. But that is often a shell or a build
 * tool, and it shares our process group, so its descendants are known by a variable that they
 * inherit. A small watchdog process waits for the sidecar to vanish, and then kills those. */
#ifndef KEEL_RUNTIME_SIDECAR_CHILD_H
#define KEEL_RUNTIME_SIDECAR_CHILD_H

#include <sys/resource.h>

#include "engine/io/loop.h"

/* "PORT-RANDOM", where PORT is that of the sidecar above this process. */
#define CHILD_MARK_VARIABLE "KEEL_SIDECAR"

struct child;

struct child_options {
    char **command;
    char **variables; /* "NAME=value", in place of our own of those names. Ends with null. */
    uint16_t port;
    struct rlimit descriptors; /* The limit that it starts with. */

    /* It has exited, and either its output has ended or its descendants have been killed.
     * `status` is as from waitpid(). */
    void (*gone)(void *context, int status);
    void *context;
};

int child_open(struct loop *loop, const struct child_options *options, struct child **result,
               struct error *error);

/* Call it after each SIGCHLD. */
void child_reap(struct child *child);

/* Notes which processes the application has now, and says whether one of those has ended since. */
void child_note_processes(struct child *child);
bool child_has_lost_process(const struct child *child);

/* Both lead to `gone`. The first signals the direct child; the second kills all. */
void child_terminate(struct child *child);
void child_kill(struct child *child);

/* Kills what is left, and finishes relaying the output. */
void child_close(struct child *child);

#endif
