/* The names of a simulated file system. Each directory has its entries as processes see them and
 * as the medium holds them; a journal lists the changes that lie between the two. */
#ifndef KEEL_TESTS_SIM_WORLD_VOLUME_H
#define KEEL_TESTS_SIM_WORLD_VOLUME_H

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

struct volume {
    struct inode *root;
    struct list inodes;
    struct list journal;
};

/* A name in a directory, and what it names, if anything. */
struct place {
    struct inode *directory, *inode;
    char name[NAME_BYTES_MAX + 1];
};

void volume_init(struct volume *volume);
void volume_free(struct volume *volume); /* Close its files first. */
void volume_copy(struct volume *to,
                 const struct volume *from); /* Into an empty volume, all durable. */

/* Fails only if the path's directory is not there. */
int volume_find(const struct volume *volume, const char *path, struct place *place);

/* `stamp` orders a change among the syncs. */
struct inode *volume_create(struct volume *volume, const struct place *place, bool is_directory,
                            uint64_t stamp);
void volume_rename(struct volume *volume, const struct place *from, const struct place *to,
                   uint64_t stamp);
void volume_remove(struct volume *volume, const struct place *place, uint64_t stamp);

/* Makes durable the changes to `directory` up to `stamp`. */
void volume_sync(struct volume *volume, const struct inode *directory, uint64_t stamp);

void volume_lose_power(struct volume *volume, enum loss loss, struct random *random,
                       uint64_t faults[FAULT_KINDS]);

/* The bytes in files that have a name or are open. */
uint64_t volume_used(const struct volume *volume);

struct inode *inode_hold(struct inode *inode);
void inode_release(struct inode *inode);

#endif
