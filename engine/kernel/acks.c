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

void ack_send_one(struct list *owed)
{
    struct list *link = list_pop(owed);
    if (!link)
        return;
    const int descriptor = CONTAINER_OF(link, struct ack, link)->descriptor;
    /* Turning it on sends the pending one. It ends up off even if it was on before, as it is after
     * a pause, when the kernel would acknowledge every message inside its receive. */
    const int on = 1, off = 0;
    (void)setsockopt(descriptor, IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
    (void)setsockopt(descriptor, IPPROTO_TCP, TCP_QUICKACK, &off, sizeof off);
}
