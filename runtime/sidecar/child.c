#include "runtime/sidecar/child.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "engine/base/reader.h"
#include "engine/base/text.h"
#include "runtime/sidecar/output.h"

enum { SWEEPS_MAX = 100, EMPTY_SWEEPS_ENOUGH = 3 };

enum { PIPE_OUTPUT, PIPE_ERRORS, PIPE_RELAYED, PIPE_START, PIPE_WATCHDOG, PIPES };
enum { READ_END, WRITE_END };

struct child {
    struct loop *loop;
    struct child_options options;
    char mark[64]; /* "NAME=value" */
    pid_t pid;     /* 0 once it is reaped. */
    int status;    /* From waitpid(). */
    bool killed, gone;
    int watchdog;
    struct buffer noted; /* Process ids, as varints. */

    struct relay *relay;
    int relayed; /* Ends when the output does, and is then -1. */
    struct watch relayed_watch;
    struct task notice;
};

/* ---- Descendants ---- */

static bool has_mark(uint64_t pid, const char *mark, struct buffer *variables)
{
    char path[64];
    (void)snprintf(path, sizeof path, "/proc/%" PRIu64 "/environ", pid);
    const int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return false;
    variables->size = 0;
    for (ssize_t size; (size = read(file, buffer_reserve(variables, 16 * KIB), 16 * KIB)) > 0;)
        variables->size += (size_t)size;
    close(file);
    for (struct bytes rest = buffer_bytes(variables); rest.size;)
        if (bytes_are(bytes_cut(&rest, '\0'), mark))
            return true;
    return false;
}

/* Appends their ids, as varints. */
static void put_marked(struct buffer *pids, const char *mark)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return;
    struct buffer variables = {0};
    for (const struct dirent *entry; (entry = readdir(processes));) {
        uint64_t pid;
        if (bytes_to_decimal(bytes_of_text(entry->d_name), &pid) && has_mark(pid, mark, &variables))
            put_varint(pids, pid);
    }
    buffer_free(&variables);
    closedir(processes);
}

void child_note_processes(struct child *child)
{
    child->noted.size = 0;
    put_marked(&child->noted, child->mark);
}

/* A process that is ending shows no variables by the time that its sockets close. */
bool child_has_lost_process(const struct child *child)
{
    struct buffer variables = {0};
    bool lost = false;
    for (struct reader pids = reader_of(buffer_bytes(&child->noted)); pids.rest.size && !lost;)
        lost = !has_mark(take_varint(&pids), child->mark, &variables);
    buffer_free(&variables);
    return lost;
}

static bool kill_marked_once(const char *mark)
{
    struct buffer marked = {0};
    put_marked(&marked, mark);
    bool found = false;
    for (struct reader pids = reader_of(buffer_bytes(&marked)); pids.rest.size;)
        found |= kill((pid_t)take_varint(&pids), SIGKILL) == 0;
    buffer_free(&marked);
    return found;
}

/* One may fork during a sweep, and one that is within exec() shows no variables. So it takes a few
 * sweeps in a row that find none. */
static void kill_marked(const char *mark)
{
    for (int sweeps = 0, empty = 0; sweeps < SWEEPS_MAX; sweeps++) {
        empty = kill_marked_once(mark) ? 0 : empty + 1;
        if (empty == EMPTY_SWEEPS_ENOUGH)
            return;
        poll(NULL, 0, 1 << (2 * empty));
    }
}

/* A byte dismisses it. The end of the pipe without one means that the sidecar has died. */
static _Noreturn void run_watchdog(int pipe, const char *mark)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    setsid();
    prctl(PR_SET_NAME, "warden");
    dup2(pipe, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);

    char dismissal;
    if (read(STDIN_FILENO, &dismissal, 1) == 0)
        kill_marked(mark);
    _exit(EXIT_SUCCESS);
}

/* It forks twice, so that the application is the sidecar's only child. */
static int start_watchdog(int pipe, const char *mark)
{
    const pid_t middle = fork();
    if (middle == 0) {
        const pid_t watchdog = fork();
        if (watchdog == 0)
            run_watchdog(pipe, mark);
        _exit(watchdog < 0 ? errno : 0);
    }
    int status = 0;
    if (middle < 0 || waitpid(middle, &status, 0) < 0)
        return -errno;
    return -WEXITSTATUS(status);
}

/* ---- Starting ---- */

static bool is_among(const char *variable, char *const *variables, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (strncmp(variable, variables[i], strcspn(variables[i], "=") + 1) == 0)
            return true;
    return false;
}

static size_t count_of(char *const *list)
{
    size_t count = 0;
    while (list[count])
        count++;
    return count;
}

/* The caller frees the array, and none of its strings. */
static char **environment_of(struct child *child)
{
    size_t added = count_of(child->options.variables);
    char **all = must_calloc(added + count_of(environ) + 2, sizeof *all);
    memcpy(all, child->options.variables, added * sizeof *all);
    all[added++] = child->mark;
    for (size_t i = 0, count = added; environ[i]; i++)
        if (!is_among(environ[i], all, added))
            all[count++] = environ[i];
    return all;
}

static _Noreturn void become_application(const struct child_options *options, char **environment,
                                         int pipes[PIPES][2], pid_t sidecar)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != sidecar)
        _exit(EXIT_FAILURE);

    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    (void)signal(SIGPIPE, SIG_DFL);
    dup2(pipes[PIPE_OUTPUT][WRITE_END], STDOUT_FILENO);
    dup2(pipes[PIPE_ERRORS][WRITE_END], STDERR_FILENO);
    setrlimit(RLIMIT_NOFILE, &options->descriptors);
    execvpe(options->command[0], options->command, environment);

    const int cause = errno;
    _exit(write(pipes[PIPE_START][WRITE_END], &cause, sizeof cause) < 0 ? 126 : 127);
}

static int take_descriptor(int *descriptor)
{
    const int taken = *descriptor;
    *descriptor = -1;
    return taken;
}

static int spawn(struct child *child, int pipes[PIPES][2])
{
    for (size_t i = 0; i < PIPES; i++)
        if (pipe2(pipes[i], O_CLOEXEC) < 0)
            return -errno;
    const int status = start_watchdog(pipes[PIPE_WATCHDOG][READ_END], child->mark);
    if (status < 0)
        return status;

    char **environment = environment_of(child);
    const pid_t sidecar = getpid();
    child->pid = fork();
    if (child->pid == 0)
        become_application(&child->options, environment, pipes, sidecar);
    int cause = child->pid < 0 ? errno : 0;
    free(environment);

    close(take_descriptor(&pipes[PIPE_START][WRITE_END]));
    if (child->pid > 0 && read(pipes[PIPE_START][READ_END], &cause, sizeof cause) > 0)
        waitpid(child->pid, NULL, 0);
    return -cause;
}

/* ---- Ending ---- */

static void notice_end(struct task *task)
{
    struct child *child = CONTAINER_OF(task, struct child, notice);
    if (child->gone || child->pid || (child->relayed >= 0 && !child->killed))
        return;
    child->gone = true;
    child->options.gone(child->options.context, child->status);
}

static void stop_watching(struct child *child)
{
    if (child->relayed < 0)
        return;
    watch_stop(child->loop, &child->relayed_watch);
    close(take_descriptor(&child->relayed));
}

static void on_relayed(struct watch *watch, unsigned events)
{
    struct child *child = CONTAINER_OF(watch, struct child, relayed_watch);
    stop_watching(child);
    loop_defer(child->loop, &child->notice);
}

int child_open(struct loop *loop, const struct child_options *options, struct child **result,
               struct error *error)
{
    struct child *child = NEW(struct child);
    child->loop = loop;
    child->options = *options;
    (void)snprintf(child->mark, sizeof child->mark, CHILD_MARK_VARIABLE "=%u-%016" PRIx64,
                   options->port, loop_random(loop));

    int pipes[PIPES][2];
    memset(pipes, -1, sizeof pipes);
    const int status = spawn(child, pipes);
    if (status == 0) {
        child->watchdog = take_descriptor(&pipes[PIPE_WATCHDOG][WRITE_END]);
        child->relayed = take_descriptor(&pipes[PIPE_RELAYED][READ_END]);
        child->relay = relay_open(take_descriptor(&pipes[PIPE_OUTPUT][READ_END]),
                                  take_descriptor(&pipes[PIPE_ERRORS][READ_END]),
                                  take_descriptor(&pipes[PIPE_RELAYED][WRITE_END]));
        child->notice.run = notice_end;
        child->relayed_watch.ready = on_relayed;
        watch_start(loop, &child->relayed_watch, child->relayed, POLLIN);
        *result = child;
    }
    for (size_t i = 0; i < PIPES; i++)
        for (size_t end = READ_END; end <= WRITE_END; end++)
            if (pipes[i][end] >= 0)
                close(pipes[i][end]);
    if (status == 0)
        return 0;
    free(child);
    return fail(error, status, "cannot start '%s': %s", options->command[0], strerror(-status));
}

void child_reap(struct child *child)
{
    /* As the first process of a container, the sidecar inherits orphans too. */
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        if (pid != child->pid)
            continue;
        child->pid = 0;
        child->status = status;
        if (WIFSIGNALED(status))
            child_kill(child);
        loop_defer(child->loop, &child->notice);
    }
}

void child_terminate(struct child *child)
{
    if (child->pid)
        kill(child->pid, SIGTERM);
    else
        child_kill(child);
}

void child_kill(struct child *child)
{
    if (child->killed)
        return;
    child->killed = true;
    if (child->pid)
        kill(child->pid, SIGKILL);
    kill_marked(child->mark);
    loop_defer(child->loop, &child->notice);
}

void child_close(struct child *child)
{
    child_kill(child);
    if (child->pid)
        waitpid(child->pid, NULL, 0);
    if (write(child->watchdog, "", 1) < 0)
        report(REPORT_DEBUG, "the warden had gone already");
    close(child->watchdog);
    relay_close(child->relay);
    stop_watching(child);
    task_cancel(&child->notice);
    buffer_free(&child->noted);
    free(child);
}
