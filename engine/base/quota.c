#include "engine/base/quota.h"

static size_t bytes_of_user(const struct quota_user *user)
{
    return user ? user->usage.input + user->usage.other : 0;
}

static void count(struct quota *quota, struct quota_user *user, struct quota_usage usage)
{
    quota->counted -= bytes_of_user(user);
    user->usage = usage;
    quota->counted += bytes_of_user(user);
}

void quota_init(struct quota *quota, size_t limit)
{
    *quota = (struct quota){.limit = limit, .threshold = limit};
    list_init(&quota->users);
}

void quota_join(struct quota *quota, struct quota_user *user)
{
    list_append(&quota->users, &user->link);
}

void quota_leave(struct quota *quota, struct quota_user *user)
{
    count(quota, user, (struct quota_usage){0});
    list_remove(&user->link);
}

static struct quota_user *heaviest_but(const struct quota *quota, const struct quota_user *spared)
{
    struct quota_user *heaviest = NULL;
    LIST_EACH(link, &quota->users) {
        struct quota_user *user = CONTAINER_OF(link, struct quota_user, link);
        if (user != spared && bytes_of_user(user) > bytes_of_user(heaviest))
            heaviest = user;
    }
    return heaviest;
}

/* Returns the user that holds the most input, if that is most of what it holds. */
static const struct quota_user *measure_all(struct quota *quota)
{
    const struct quota_user *receiver = NULL;
    LIST_EACH(link, &quota->users) {
        struct quota_user *user = CONTAINER_OF(link, struct quota_user, link);
        count(quota, user, user->measure(user));
        if (user->usage.input > max_u64(user->usage.other, receiver ? receiver->usage.input : 0))
            receiver = user;
    }
    return receiver;
}

void quota_update(struct quota *quota, struct quota_user *user)
{
    if (!list_linked(&user->link))
        return;
    count(quota, user, user->measure(user));
    if (quota->counted <= quota->threshold)
        return;

    const struct quota_user *spared = measure_all(quota);
    while (quota->counted - bytes_of_user(heaviest_but(quota, NULL)) > quota->limit) {
        struct quota_user *victim = heaviest_but(quota, spared);
        quota_leave(quota, victim);
        quota->cuts++;
        victim->cut_off(victim);
    }
    /* The margin keeps a quota that is nearly full from measuring all at every update. */
    quota->threshold = max_u64(quota->limit, quota->counted + quota->limit / 8);
}
