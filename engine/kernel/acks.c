#include "engine/kernel/acks.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

void ack_owe(struct list *owed, struct ack *ack, int descriptor)
{
    ack->descriptor = descriptor;
    if (!list_linked(&ack->link))
        list_append(owed, &ack->link);
}

void ack_forget(struct ack *ack)
{
    list_remove(&ack->link);
}

static bool delays_acks(int descriptor)
{
    int quick;
    socklen_t size = sizeof quick;
    return getsockopt(descriptor, IPPROTO_TCP, TCP_QUICKACK, &quick, &size) == 0 && !quick;
}

void ack_send_one(struct list *owed)
{
    struct list *link = list_pop(owed);
    if (!link)
        return;
    const int descriptor = CONTAINER_OF(link, struct ack, link)->descriptor;
    /* The mode must stay the kernel's choice: a peer that uses Nagle's algorithm would wait 40 ms
     * for an acknowledgement that we had made a delayed one. */
    if (!delays_acks(descriptor))
        return;
    /* Turning quick ones on sends the one that is pending. */
    const int on = 1, off = 0;
    (void)setsockopt(descriptor, IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
    (void)setsockopt(descriptor, IPPROTO_TCP, TCP_QUICKACK, &off, sizeof off);
}
