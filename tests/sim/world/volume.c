#include "tests/sim/world/volume.h"

#include <errno.h>
#include <stdlib.h>

/* One atomic change: a creation has no `from`, a removal no `to`, and a rename both. */
struct change {
    struct list link;
    uint64_t stamp;
    struct inode *inode, *from, *to;
    char *from_name, *to_name;
};

static size_t entries_seek(const struct entries *entries, const char *name, bool *found)
{
    size_t low = 0, high = entries->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (strcmp(entries->items[middle].name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    *found = low < entries->count && strcmp(entries->items[low].name, name) == 0;
    return low;
}

static struct inode *entries_get(const struct entries *entries, const char *name)
{
    bool found;
    const size_t at = entries_seek(entries, name, &found);
    return found ? entries->items[at].inode : NULL;
}

static void entries_unset(struct entries *entries, const char *name)
{
    bool found;
    const size_t at = entries_seek(entries, name, &found);
    if (!found)
        return;
    const struct entry gone = entries->items[at];
    memmove(entries->items + at, entries->items + at + 1, (--entries->count - at) * sizeof gone);
    free(gone.name);
    inode_release(gone.inode);
}

static void entries_set(struct entries *entries, const char *name, struct inode *inode)
{
    const struct entry entry = {must_strdup(name), inode_hold(inode)};
    entries_unset(entries, name);
    bool found;
    const size_t at = entries_seek(entries, name, &found);
    entries->items =
        must_grow(entries->items, &entries->capacity, entries->count + 1, sizeof entry);
    memmove(entries->items + at + 1, entries->items + at, (entries->count++ - at) * sizeof entry);
    entries->items[at] = entry;
}

static void entries_free(struct entries *entries)
{
    for (size_t i = 0; i < entries->count; i++) {
        free(entries->items[i].name);
        inode_release(entries->items[i].inode);
    }
    free(entries->items);
    *entries = (struct entries){0};
}

static struct inode *inode_make(struct volume *volume, struct inode *parent, bool is_directory)
{
    struct inode *inode = NEW(struct inode);
    inode->parent = parent;
    inode->is_directory = is_directory;
    list_append(&volume->inodes, &inode->link);
    return inode;
}

struct inode *inode_hold(struct inode *inode)
{
    if (inode)
        inode->references++;
    return inode;
}

void inode_release(struct inode *inode)
{
    if (!inode || --inode->references)
        return;
    list_remove(&inode->link);
    entries_free(&inode->live);
    entries_free(&inode->durable);
    content_free(&inode->content);
    buffer_free(&inode->flat);
    free(inode);
}

static void change_free(struct change *change)
{
    list_remove(&change->link);
    inode_release(change->inode);
    inode_release(change->from);
    inode_release(change->to);
    free(change->from_name);
    free(change->to_name);
    free(change);
}

static void change_commit(struct change *change)
{
    if (change->from)
        entries_unset(&change->from->durable, change->from_name);
    if (change->to)
        entries_set(&change->to->durable, change->to_name, change->inode);
    change_free(change);
}

static void change_make(struct volume *volume, struct inode *inode, const struct place *from,
                        const struct place *to, uint64_t stamp)
{
    struct change *change = NEW(struct change);
    change->stamp = stamp;
    change->inode = inode_hold(inode);
    if (from) {
        change->from = inode_hold(from->directory);
        change->from_name = must_strdup(from->name);
        entries_unset(&from->directory->live, from->name);
    }
    if (to) {
        change->to = inode_hold(to->directory);
        change->to_name = must_strdup(to->name);
        if (to->inode)
            to->inode->parent = NULL;
        entries_set(&to->directory->live, to->name, inode);
    }
    inode->parent = to ? to->directory : NULL;
    list_append(&volume->journal, &change->link);
}

void volume_init(struct volume *volume)
{
    list_init(&volume->inodes);
    list_init(&volume->journal);
    volume->root = inode_hold(inode_make(volume, NULL, true));
    volume->root->parent = volume->root;
}

void volume_free(struct volume *volume)
{
    LIST_EACH(link, &volume->journal)
        change_free(CONTAINER_OF(link, struct change, link));
    inode_release(volume->root);
    CHECK(list_empty(&volume->inodes));
}

static void copy_directory(struct volume *volume, struct inode *to, const struct inode *from)
{
    for (size_t i = 0; i < from->live.count; i++) {
        const struct entry *entry = &from->live.items[i];
        struct inode *copy = inode_make(volume, to, entry->inode->is_directory);
        content_copy(&copy->content, &entry->inode->content);
        entries_set(&to->live, entry->name, copy);
        entries_set(&to->durable, entry->name, copy);
        copy_directory(volume, copy, entry->inode);
    }
}

void volume_copy(struct volume *to, const struct volume *from)
{
    copy_directory(to, to->root, from->root);
}

int volume_find(const struct volume *volume, const char *path, struct place *place)
{
    place->directory = place->inode = volume->root;
    place->name[0] = '\0';
    while (*(path += strspn(path, "/"))) {
        const size_t size = strcspn(path, "/");
        if (!place->inode)
            return -ENOENT;
        if (!place->inode->is_directory)
            return -ENOTDIR;
        if (size > NAME_BYTES_MAX)
            return -ENAMETOOLONG;
        memcpy(place->name, path, size);
        place->name[size] = '\0';
        place->directory = place->inode;
        if (strcmp(place->name, "..") == 0)
            place->inode = place->directory->parent;
        else if (strcmp(place->name, ".") != 0)
            place->inode = entries_get(&place->directory->live, place->name);
        path += size;
    }
    return 0;
}

struct inode *volume_create(struct volume *volume, const struct place *place, bool is_directory,
                            uint64_t stamp)
{
    struct inode *inode = inode_make(volume, place->directory, is_directory);
    change_make(volume, inode, NULL, place, stamp);
    return inode;
}

void volume_rename(struct volume *volume, const struct place *from, const struct place *to,
                   uint64_t stamp)
{
    if (from->inode != to->inode)
        change_make(volume, from->inode, from, to, stamp);
}

void volume_remove(struct volume *volume, const struct place *place, uint64_t stamp)
{
    change_make(volume, place->inode, place, NULL, stamp);
}

static bool touches(const struct change *change, const struct inode *directory)
{
    return directory && (change->from == directory || change->to == directory);
}

void volume_sync(struct volume *volume, const struct inode *directory, uint64_t stamp)
{
    /* A rename between two directories takes the earlier changes to the other one with it. */
    const struct inode *other = NULL;
    uint64_t other_stamp = 0;
    LIST_EACH(link, &volume->journal) {
        const struct change *change = CONTAINER_OF(link, struct change, link);
        if (change->stamp <= stamp && touches(change, directory) && change->from && change->to &&
            change->from != change->to) {
            other = change->from == directory ? change->to : change->from;
            other_stamp = change->stamp;
        }
    }
    LIST_EACH(link, &volume->journal) {
        struct change *change = CONTAINER_OF(link, struct change, link);
        if ((change->stamp <= stamp && touches(change, directory)) ||
            (change->stamp <= other_stamp && touches(change, other)))
            change_commit(change);
    }
}

/* Rebuilds the live entries from the durable ones. A file that ended up with two names keeps the
 * first, as a file system check would see to. */
static void mount_directory(struct inode *directory)
{
    entries_free(&directory->live);
    for (size_t i = 0; i < directory->durable.count;) {
        const struct entry entry = directory->durable.items[i];
        if (entry.inode->parent) {
            entries_unset(&directory->durable, entry.name);
            continue;
        }
        entry.inode->parent = directory;
        entries_set(&directory->live, entry.name, entry.inode);
        mount_directory(entry.inode);
        i++;
    }
}

/* Whether an earlier change that was dropped rules this one out: it shares its file or a name. */
static bool depends(const struct change *change, const struct list *dropped)
{
    for (const struct list *link = dropped->next; link != dropped; link = link->next) {
        const struct change *earlier = CONTAINER_OF(link, const struct change, link);
        if (earlier->inode == change->inode || (earlier->from && earlier->from == change->to &&
                                                strcmp(earlier->from_name, change->to_name) == 0))
            return true;
    }
    return false;
}

void volume_lose_power(struct volume *volume, enum loss loss, struct random *random,
                       uint64_t faults[FAULT_KINDS])
{
    /* Some file systems keep a prefix of the changes; POSIX promises less. */
    const bool in_order = random_below(random, 2);
    struct list dropped;
    list_init(&dropped);
    LIST_EACH(link, &volume->journal) {
        struct change *change = CONTAINER_OF(link, struct change, link);
        const bool possible = in_order ? list_empty(&dropped) : !depends(change, &dropped);
        if (loss == LOSE_NONE || (loss == LOSE_SOME && possible && random_below(random, 3))) {
            change_commit(change);
        } else {
            list_remove(link);
            list_append(&dropped, link);
            faults[FAULT_NAME_DROPPED]++;
        }
    }
    LIST_EACH(link, &dropped)
        change_free(CONTAINER_OF(link, struct change, link));

    LIST_EACH(link, &volume->inodes) {
        struct inode *inode = CONTAINER_OF(link, struct inode, link);
        inode->parent = inode == volume->root ? inode : NULL;
        if (!inode->is_directory)
            content_lose_power(&inode->content, loss, random, faults);
    }
    mount_directory(volume->root);
}

uint64_t volume_used(const struct volume *volume)
{
    uint64_t used = 0;
    for (const struct list *link = volume->inodes.next; link != &volume->inodes;
         link = link->next) {
        const struct inode *inode = CONTAINER_OF(link, const struct inode, link);
        if (inode->parent || inode->opens)
            used += inode->content.size;
    }
    return used;
}
