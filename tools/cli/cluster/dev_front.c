#include "tools/cli/cluster/dev_front.h"

#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "engine/base/text.h"

bool dev_front_is_overridden(const struct dev_front *front, char **serve_flags)
{
    bool given = !front->first_port && getenv(front->variable);
    for (char **word = serve_flags; *word; word++) {
        struct bytes flag = bytes_of_text(*word + strspn(*word, "-"));
        given |= **word == '-' && bytes_are(bytes_cut(&flag, '='), front->flag);
    }
    return given;
}

/* A socket that is bound and does not listen lets a node take its port, and meanwhile keeps the
 * kernel from giving it to anybody else. Returns the port, or a negative errno. */
static int reserve_port(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    const int holder = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (holder < 0)
        return -errno;
    if (setsockopt(holder, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
        bind(holder, (struct sockaddr *)&address, sizeof address) == 0 &&
        getsockname(holder, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0)
        return ntohs(address.sin_port);
    const int code = -errno;
    close(holder);
    return code;
}

int dev_front_reserve(struct dev_front *front, size_t node_count, bool usual, struct error *error)
{
    const uint64_t first = front->first_port ? front->first_port : front->usual_port;
    for (; front->count < node_count; front->count++) {
        const uint16_t wanted = front->first_port || usual ? (uint16_t)(first + front->count) : 0;
        int port = reserve_port(wanted);
        if (port < 0 && !front->first_port)
            port = reserve_port(0);
        if (port < 0)
            return fail(error, port, "cannot serve the %s on port %u: %s; --%s moves it",
                        front->name, wanted, strerror(-port), front->flag);
        front->ports[front->count] = (uint16_t)port;
    }
    return 0;
}

void dev_front_export(const struct dev_front *front, size_t node_index)
{
    char address[32];
    snprintf(address, sizeof address, "127.0.0.1:%u", front->ports[node_index]);
    if (front->count)
        setenv(front->variable, address, 1);
}

void dev_front_announce(const struct dev_front *front)
{
    if (!front->count)
        return;
    printf("The %s is at http://127.0.0.1:%u%s", front->name, front->ports[0], front->path);
    for (size_t i = 1; i < front->count; i++)
        printf("%s%u", i == 1 ? " (other nodes: " : ", ", front->ports[i]);
    puts(front->count > 1 ? ")" : "");
}
