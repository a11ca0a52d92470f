/* The `keel` program: finds the command and runs it. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tools/cli/command.h"

/* In the order of `keel --help`. X(name) is `name_command`, defined in a file beside this one. */
#define COMMANDS(X)                                                                                \
    /* Running a cluster */                                                                        \
    X(serve)                                                                                       \
    X(dev)                                                                                         \
    X(status)                                                                                      \
    X(certs)                                                                                       \
    X(cluster_add)                                                                                 \
    X(cluster_remove)                                                                              \
    X(cluster_transfer)                                                                            \
    /* Applications */                                                                             \
    X(run)                                                                                         \
    X(invoke)                                                                                      \
    X(rest)                                                                                        \
    X(get)                                                                                         \
    X(drain)                                                                                       \
    X(purge)                                                                                       \
    X(import_kar)                                                                                  \
    /* Topics */                                                                                   \
    X(produce)                                                                                     \
    X(consume)                                                                                     \
    X(topics_list)                                                                                 \
    X(topics_create)                                                                               \
    X(topics_alter)                                                                                \
    X(topics_delete)                                                                               \
    X(topics_groups)                                                                               \
    X(topics_forget)                                                                               \
    /* Looking inside */                                                                           \
    X(requests_list)                                                                               \
    X(requests_show)                                                                               \
    X(requests_retry)                                                                              \
    X(requests_kill)                                                                               \
    X(history)                                                                                     \
    X(failed_list)                                                                                 \
    X(failed_show)                                                                                 \
    X(failed_retry)                                                                                \
    X(failed_drop)                                                                                 \
    X(failed_keep)                                                                                 \
    X(keys_keep)                                                                                   \
    X(actors)                                                                                      \
    X(reminders)                                                                                   \
    X(members_list)                                                                                \
    X(members_evict)                                                                               \
    X(stores_list)                                                                                 \
    X(stores_accept_loss)                                                                          \
    /* Data directories */                                                                         \
    X(backup)                                                                                      \
    X(restore)                                                                                     \
    X(salvage)                                                                                     \
    X(log_dump)                                                                                    \
    X(log_verify)                                                                                  \
    X(log_pending)                                                                                 \
    /* The program */                                                                              \
    X(version)

#define DECLARE(name) extern const struct command name##_command;
#define ADDRESS(name) &name##_command,
COMMANDS(DECLARE)
static const struct command *const commands[] = {COMMANDS(ADDRESS) NULL};

/* What follows `word` in the command's name, or null if the name starts with another word. */
static const char *name_after(const struct command *command, const char *word)
{
    const size_t size = strcspn(command->name, " ");
    if (size != strlen(word) || strncmp(command->name, word, size) != 0)
        return NULL;
    return command->name + size + (command->name[size] == ' ');
}

/* Lists the commands whose first word is `group`, or all of them. */
static void print_commands(FILE *out, const char *group)
{
    fprintf(out, "Usage: keel COMMAND [FLAGS]\n\n");
    if (!group)
        fprintf(out, "Keel is a replicated log, with reliable actors on top.\n\n");
    for (const struct command *const *command = commands; *command; command++)
        if (!group || name_after(*command, group))
            fprintf(out, "  %-18s %s\n", (*command)->name, (*command)->summary);
    fprintf(out, "\n`keel COMMAND --help` describes one.\n");
}

static bool asks_for_help(const char *word)
{
    return word && (strcmp(word, "help") == 0 || strcmp(word, "--help") == 0 ||
                    strcmp(word, "-help") == 0 || strcmp(word, "-h") == 0);
}

static int run(char **words)
{
    if (!words[0] || asks_for_help(words[0])) {
        print_commands(words[0] ? stdout : stderr, NULL);
        return words[0] ? EXIT_SUCCESS : EXIT_USAGE;
    }
    const char *first = strcmp(words[0], "--version") == 0 ? "version" : words[0];
    const char *group = NULL;
    for (const struct command *const *command = commands; *command; command++) {
        const char *second = name_after(*command, first);
        if (!second)
            continue;
        if (!*second)
            return (*command)->run(*command, words + 1);
        if (words[1] && strcmp(words[1], second) == 0)
            return (*command)->run(*command, words + 2);
        group = first;
    }
    if (group && asks_for_help(words[1])) {
        print_commands(stdout, group);
        return EXIT_SUCCESS;
    }
    const bool two_words = group && words[1];
    fprintf(stderr, "keel: '%s%s%s' is not a command.\n\n", first, two_words ? " " : "",
            two_words ? words[1] : "");
    print_commands(stderr, group);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    const int status = run(argv + (argc > 0));
    if (status == EXIT_SUCCESS && (fflush(stdout) != 0 || ferror(stdout))) {
        perror("keel: cannot write the output");
        return EXIT_FAILURE;
    }
    return status;
}
