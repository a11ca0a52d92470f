/* The names of a simulated file system. Each directory has its entries as processes see them and
 * as the medium holds them; a journal lists the changes that lie between the two. */
#ifndef KEEL_TESTS_SIM_WORLD_TREE_H
#define KEEL_TESTS_SIM_WORLD_TREE_H

#include "tests/sim/world/content.h"

enum { NAME_BYTES_MAX = 255 };

struct entry {
    char *name;
    struct inode *inode;
};

struct entries {
    struct entry *items; /* Sorted by name. */
    size_t count, capacity;
};

struct inode {
    struct list link;
    unsigned references; /* Entries of both kinds, changes and open files. */
    unsigned opens;
    bool locked;
    struct inode *parent; /* Null once removed. The root is its own. */
    bool is_directory;
    struct entries live, durable;
    struct content content;
    struct buffer flat; /* What disk_contents() last returned. */
};

struct tree {
    struct inode *root;
    struct list inodes;
    struct list journal;
};

/* A name in a directory, and what it names, if anything. */
struct place {
    struct inode *directory, *inode;
    char name[NAME_BYTES_MAX + 1];
};

void tree_init(struct tree *tree);
void tree_free(struct tree *tree);                        /* Close its files first. */
void tree_copy(struct tree *to, const struct tree *from); /* Into an empty tree, all durable. */

/* Fails only if the path's directory is not there. */
int tree_find(const struct tree *tree, const char *path, struct place *place);

/* `stamp` orders a change among the syncs. */
struct inode *tree_create(struct tree *tree, const struct place *place, bool is_directory,
                          uint64_t stamp);
void tree_rename(struct tree *tree, const struct place *from, const struct place *to,
                 uint64_t stamp);
void tree_remove(struct tree *tree, const struct place *place, uint64_t stamp);

/* Makes durable the changes to `directory` up to `stamp`. */
void tree_sync(struct tree *tree, const struct inode *directory, uint64_t stamp);

void tree_lose_power(struct tree *tree, enum loss loss, struct random *random,
                     uint64_t faults[FAULT_KINDS]);

/* The bytes in files that have a name or are open. */
uint64_t tree_used(const struct tree *tree);

struct inode *inode_hold(struct inode *inode);
void inode_release(struct inode *inode);

#endif
