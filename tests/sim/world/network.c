/* TCP, as far as a process can tell: ordered bytes, a window, and connections that end by a close,
 * by a reset, or by falling silent. */
#include "tests/sim/world/internal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/table.h"

enum { FIRST_FREE_PORT = 32768, FREE_PORTS = 28000 };

enum packet_kind { PACKET_OPEN, PACKET_OPENED, PACKET_DATA, PACKET_END, PACKET_RESET };

struct packet {
    struct list link;
    enum packet_kind kind;
    uint64_t arrives_at;
    size_t size;
    uint8_t data[];
};

/* One end of a connection. The two are freed together, once neither can act any more. */
struct end {
    struct socket socket;
    struct computer *computer;
    struct end *other;
    struct list link, report_link;
    uint16_t port;

    bool owned; /* By a stream, until network_disconnect(). */
    bool known; /* To the kernel, which answers with a reset otherwise. */
    bool opened, receiving, sending, end_sent, reset_sent;

    struct buffer output; /* Its last `socket.unsent` bytes are not on the wire yet. */
    struct event retry;   /* Of a short send. */
    struct list wire;
    struct event arrival; /* Of the first packet on the wire. */
    size_t window_used;

    /* To report, in this order. */
    struct listener *accepting;
    bool connected;
    struct buffer input;
    bool ended, end_reported;
    int status;
};

static struct end *end_of(struct socket *socket)
{
    return CONTAINER_OF(socket, struct end, socket);
}

static struct packet *first_packet(const struct end *end)
{
    return list_empty(&end->wire) ? NULL : CONTAINER_OF(end->wire.next, struct packet, link);
}

static bool held_back(const struct end *end)
{
    const struct computer *to = end->other->computer;
    return !to->powered || (end->computer->blocked >> to->index & 1);
}

static void clear_wire(struct end *end)
{
    for (struct list *link; (link = list_pop(&end->wire));)
        free(CONTAINER_OF(link, struct packet, link));
    heap_remove(&end->computer->world->events, &end->arrival.entry);
}

static void end_free(struct end *end)
{
    clear_wire(end);
    heap_remove(&end->computer->world->events, &end->retry.entry);
    list_remove(&end->link);
    list_remove(&end->report_link);
    buffer_free(&end->output);
    buffer_free(&end->input);
    free(end);
}

static bool end_done(const struct end *end)
{
    return !end->owned && !end->known && list_empty(&end->wire);
}

static void free_if_done(struct end *end)
{
    if (end_done(end) && end_done(end->other)) {
        end_free(end->other);
        end_free(end);
    }
}

static void wake(struct end *end)
{
    list_remove(&end->report_link);
    if (end->computer->alive && (end->owned || end->accepting))
        list_append(&end->computer->ready, &end->report_link);
}

static void transmit(struct end *end, enum packet_kind kind, struct bytes data)
{
    struct world *world = end->computer->world;
    struct packet *packet = must_alloc(sizeof *packet + data.size);
    *packet = (struct packet){.kind = kind, .size = data.size};
    bytes_copy(packet->data, data);
    packet->arrives_at =
        world->now + end->computer->slow_delay + world_delay(world, world->options.network_delay);
    if (list_empty(&end->wire))
        world_schedule(world, &end->arrival, packet->arrives_at);
    list_append(&end->wire, &packet->link);
    end->window_used += data.size;
}

static void transmit_reset(struct end *end)
{
    if (!end->reset_sent)
        transmit(end, PACKET_RESET, (struct bytes){0});
    end->reset_sent = true;
}

/* Moves output to the wire, as far as the window allows. */
static void push(struct end *end)
{
    struct world *world = end->computer->world;
    const size_t room = world->window_bytes - min_u64(end->window_used, world->window_bytes);
    size_t size = min_u64(end->socket.unsent, room);
    if (size > 1 && world_chance(world, world->options.split_percent, 100)) {
        size = random_between(&world->chance, 1, size - 1);
        world_schedule(world, &end->retry,
                       world->now + world_delay(world, world->options.network_delay));
    }
    world->faults[FAULT_SHORT_SEND] += size < end->socket.unsent;

    struct bytes data =
        bytes_slice(buffer_bytes(&end->output), end->output.size - end->socket.unsent, size);
    end->socket.unsent -= size;
    while (data.size > 1 && world_chance(world, world->options.split_percent, 100)) {
        const size_t piece = random_between(&world->chance, 1, data.size - 1);
        transmit(end, PACKET_DATA, bytes_slice(data, 0, piece));
        data = bytes_after(data, piece);
        world->faults[FAULT_SPLIT_DELIVERY]++;
    }
    if (data.size)
        transmit(end, PACKET_DATA, data);
}

static void push_more(struct end *end)
{
    if (!end->known || !end->socket.unsent)
        return;
    push(end);
    if (!end->socket.unsent)
        wake(end);
}

static void retry_send(struct event *event)
{
    push_more(CONTAINER_OF(event, struct end, retry));
}

/* The kernel forgets the connection, and its owner learns why. */
static void abort_end(struct end *end, int status)
{
    if (!end->known)
        return;
    end->known = false;
    end->socket.unsent = 0;
    if (!end->ended)
        end->status = status;
    end->ended = true;
    wake(end);
}

static void close_end(struct end *end)
{
    list_remove(&end->report_link);
    end->accepting = NULL;
    end->socket.unsent = 0;
    if (!end->known)
        return;
    end->known = false;
    if (end->input.size || !end->opened)
        transmit_reset(end);
    else if (!end->end_sent)
        transmit(end, PACKET_END, (struct bytes){0});
}

static struct listener *find_listener(struct computer *computer, uint16_t port)
{
    LIST_EACH(link, &computer->ports) {
        struct listener *listener = CONTAINER_OF(link, struct port, link)->listener;
        if (listener->port == port)
            return listener;
    }
    return NULL;
}

static void take_packet(struct end *end, const struct packet *packet)
{
    if (packet->kind == PACKET_OPEN && end->computer->alive) {
        end->accepting = find_listener(end->computer, end->port);
        end->known = end->opened = end->accepting != NULL;
    }
    if (!end->known) {
        if (packet->kind != PACKET_RESET && packet->kind != PACKET_END)
            transmit_reset(end);
        return;
    }
    switch (packet->kind) {
    case PACKET_OPEN:
        transmit(end, PACKET_OPENED, (struct bytes){0});
        break;
    case PACKET_OPENED:
        end->opened = end->connected = true;
        break;
    case PACKET_DATA:
        put_bytes(&end->input, bytes_of(packet->data, packet->size));
        if (!end->receiving)
            return;
        break;
    case PACKET_END:
        end->ended = true;
        break;
    case PACKET_RESET:
        clear_wire(end);
        abort_end(end, end->opened ? -ECONNRESET : -ECONNREFUSED);
        break;
    }
    wake(end);
}

static void arrive(struct event *event)
{
    struct end *end = CONTAINER_OF(event, struct end, arrival);
    struct world *world = end->computer->world;
    if (held_back(end))
        return;
    struct packet *packet = CONTAINER_OF(list_pop(&end->wire), struct packet, link);
    TRACE_DETAIL(world, "%s:%u > %s:%u %s %zu", end->computer->name, end->port,
                 end->other->computer->name, end->other->port,
                 ((const char *[]){"open", "opened", "data", "end", "reset"})[packet->kind],
                 packet->size);
    world_absorb(world, hash_bytes(bytes_of(packet->data, packet->size), packet->kind));
    take_packet(end->other, packet);
    free(packet);
    if (first_packet(end))
        world_schedule(world, &end->arrival, first_packet(end)->arrives_at);
    free_if_done(end);
}

static struct end *end_make(struct computer *computer, uint16_t port)
{
    struct end *end = NEW(struct end);
    end->computer = computer;
    end->port = port;
    end->arrival.happen = arrive;
    end->retry.happen = retry_send;
    list_init(&end->wire);
    list_append(&computer->ends, &end->link);
    return end;
}

static uint16_t free_port(struct computer *computer)
{
    computer->next_port = (computer->next_port + 1) % FREE_PORTS;
    return FIRST_FREE_PORT + computer->next_port;
}

static struct computer *resolve(struct computer *from, const char *host)
{
    if (strcmp(host, "127.0.0.1") == 0 || strcmp(host, "localhost") == 0)
        return from;
    for (unsigned i = 0; i < from->world->computer_count; i++)
        if (strcmp(from->world->computers[i]->name, host) == 0)
            return from->world->computers[i];
    return NULL;
}

/* ---- The back end ---- */

struct socket *network_connect(struct backend *backend, const struct address *address)
{
    struct computer *computer = computer_of(backend);
    struct computer *to = resolve(computer, address->host);
    struct end *end = end_make(computer, free_port(computer));
    end->other = end_make(to ? to : computer, address->port);
    end->other->other = end;
    end->owned = true;
    end->known = computer->alive;
    if (!to)
        abort_end(end, -ENXIO);
    else if (end->known)
        transmit(end, PACKET_OPEN, (struct bytes){0});
    return &end->socket;
}

void network_receive(struct backend *backend, struct socket *socket, bool wanted)
{
    struct end *end = end_of(socket);
    end->receiving = wanted;
    if (wanted && (end->input.size || (end->ended && !end->end_reported)))
        wake(end);
}

void network_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent)
{
    struct end *end = end_of(socket);
    CHECK(!end->sending && !end->end_sent);
    buffer_swap(&end->output, rope_flatten(output));
    output->own.size = 0;
    end->sending = true;
    if (end->known) {
        socket->unsent = end->output.size;
        push(end);
    }
    if (socket->unsent)
        return;
    if (urgent)
        wake(end);
    else if (!list_linked(&end->report_link) && end->computer->alive)
        list_append(&end->computer->quiet, &end->report_link);
}

void network_shutdown(struct backend *backend, struct socket *socket)
{
    struct end *end = end_of(socket);
    CHECK(!end->sending);
    if (end->known && !end->end_sent)
        transmit(end, PACKET_END, (struct bytes){0});
    end->end_sent = true;
}

void network_disconnect(struct backend *backend, struct socket *socket)
{
    struct end *end = end_of(socket);
    end->owned = false;
    close_end(end);
    free_if_done(end);
}

int network_listen(struct backend *backend, struct listener *listener,
                   const struct address *address, struct error *error)
{
    struct computer *computer = computer_of(backend);
    listener->port = address->port ? address->port : free_port(computer);
    if (find_listener(computer, listener->port))
        return fail(error, -EADDRINUSE, "port %u of %s is taken", listener->port, computer->name);
    struct port *port = NEW(struct port);
    port->listener = listener;
    listener->backend = port;
    list_append(&computer->ports, &port->link);
    return 0;
}

void network_unlisten(struct backend *backend, struct listener *listener)
{
    struct port *port = listener->backend;
    list_remove(&port->link);
    free(port);
    LIST_EACH(link, &computer_of(backend)->ends) {
        struct end *end = CONTAINER_OF(link, struct end, link);
        if (end->accepting == listener)
            close_end(end);
    }
}

static void report_input(struct end *end)
{
    struct buffer *lent = &end->computer->world->received;
    const struct buffer spare = *lent;
    *lent = end->input;
    end->input = spare;
    end->input.size = 0;
    end->other->window_used -= lent->size;
    push_more(end->other);
    socket_received(&end->socket, buffer_bytes(lent));
}

/* Makes one report, since any report may close the end, or takes the end off the ready list. */
static void report_next(struct end *end)
{
    if (end->accepting) {
        struct listener *listener = end->accepting;
        char peer[ADDRESS_TEXT_MAX];
        snprintf(peer, sizeof peer, "%s:%u", end->other->computer->name, end->other->port);
        end->accepting = NULL;
        end->owned = true;
        listener_accepted(listener, &end->socket, peer);
    } else if (end->connected) {
        end->connected = false;
        socket_connected(&end->socket);
    } else if (end->sending && !end->socket.unsent) {
        end->sending = false;
        socket_sent(&end->socket);
    } else if (end->receiving && end->input.size) {
        report_input(end);
    } else if (end->ended && !end->end_reported && (end->receiving || !end->opened)) {
        end->end_reported = true;
        socket_ended(&end->socket, end->status);
    } else {
        list_remove(&end->report_link);
    }
}

void network_dispatch(struct computer *computer)
{
    list_splice(&computer->ready, &computer->quiet);
    while (computer->alive && !list_empty(&computer->ready))
        report_next(CONTAINER_OF(computer->ready.next, struct end, report_link));
}

/* ---- Faults ---- */

void network_end_process(struct computer *computer)
{
    LIST_EACH(link, &computer->ends)
        close_end(CONTAINER_OF(link, struct end, link));
}

void network_lose_power(struct computer *computer)
{
    LIST_EACH(link, &computer->ends) {
        struct end *end = CONTAINER_OF(link, struct end, link);
        /* What has left the computer still arrives, but nobody is there to send it again. */
        if (held_back(end) || world_chance(computer->world, 1, 2))
            clear_wire(end);
        end->known = false;
        close_end(end);
    }
}

void network_retransmit(struct world *world)
{
    for (unsigned i = 0; i < world->computer_count; i++) {
        LIST_EACH(link, &world->computers[i]->ends) {
            struct end *end = CONTAINER_OF(link, struct end, link);
            if (!first_packet(end) || heap_linked(&end->arrival.entry) || held_back(end))
                continue;
            world_schedule(world, &end->arrival,
                           world->now + world_delay(world, 20 * world->options.network_delay));
        }
    }
}

void network_free(struct computer *computer)
{
    for (struct list *link; (link = list_pop(&computer->ends));) {
        struct end *end = CONTAINER_OF(link, struct end, link);
        CHECK(!end->owned); /* A stream was left open. */
        end_free(end);
    }
    CHECK(list_empty(&computer->ports)); /* A listener was. */
}

static void set_blocked(struct computer *from, const struct computer *to)
{
    from->blocked |= UINT64_C(1) << to->index;
}

void network_block(struct computer *from, struct computer *to)
{
    world_trace(from->world, "%s cannot reach %s", from->name, to->name);
    from->world->faults[FAULT_ONE_WAY_PARTITION]++;
    set_blocked(from, to);
}

void network_unblock(struct computer *from, struct computer *to)
{
    world_trace(from->world, "%s can reach %s", from->name, to->name);
    from->blocked &= ~(UINT64_C(1) << to->index);
    network_retransmit(from->world);
}

void network_partition(struct computer *a, struct computer *b)
{
    world_trace(a->world, "%s and %s are parted", a->name, b->name);
    a->world->faults[FAULT_TWO_WAY_PARTITION]++;
    set_blocked(a, b);
    set_blocked(b, a);
}

void network_isolate(struct computer *computer)
{
    struct world *world = computer->world;
    world_trace(world, "%s is isolated", computer->name);
    world->faults[FAULT_TWO_WAY_PARTITION]++;
    for (unsigned i = 0; i < world->computer_count; i++) {
        if (i != computer->index) {
            set_blocked(computer, world->computers[i]);
            set_blocked(world->computers[i], computer);
        }
    }
}

void network_heal(struct world *world)
{
    world_trace(world, "the network heals");
    for (unsigned i = 0; i < world->computer_count; i++)
        world->computers[i]->blocked = 0;
    network_retransmit(world);
}

void network_reset(struct computer *a, struct computer *b)
{
    world_trace(a->world, "connections between %s and %s are reset", a->name,
                b ? b->name : "all others");
    LIST_EACH(link, &a->ends) {
        struct end *end = CONTAINER_OF(link, struct end, link);
        if (b && end->other->computer != b)
            continue;
        a->world->faults[FAULT_RESET] += end->known;
        clear_wire(end);
        clear_wire(end->other);
        abort_end(end, -ECONNRESET);
        abort_end(end->other, -ECONNRESET);
    }
}

void network_slow(struct computer *computer, uint64_t delay)
{
    world_trace(computer->world, "%s's packets take %u us longer", computer->name,
                (unsigned)(delay / MICROSECOND));
    computer->world->faults[FAULT_DELAY] += delay != 0;
    computer->slow_delay = delay;
}

void network_narrow(struct world *world, size_t window_bytes)
{
    world->window_bytes = window_bytes ? window_bytes : world->options.window_bytes;
}
