/* Plays a script of messages, time and completions to one Raft node. Whatever its peers say, it
 * must not abort, never take back a commit or a term, and send only what it could read itself. */
#include "log/raft/raft.h"

enum { NODES = 5, ENTRY_BYTES = 100 };

struct run {
    struct raft raft;
    uint64_t now;
    struct buffer wire;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void receive(struct run *run, uint32_t from, struct reader *script)
{
    struct raft *raft = &run->raft;
    struct raft_message message;
    if (!raft_message_take(script, &message))
        return;
    message.from = from;
    /* What no fuzzer could guess. */
    if (message.cluster == 1)
        message.cluster = raft->saved.cluster;
    const struct raft_peer *peer = raft_progress(raft, from);
    if (message.round == 1)
        message.round = peer ? peer->round : raft->round;

    uint64_t keep;
    if (!raft_receive(raft, run->now, &message, &keep) || message.append.last != keep + 1)
        return;
    struct raft_nodes nodes;
    if (take_u8(script) == 1 && nodes_take(script, keep + 1, &nodes))
        raft_nodes_logged(raft, &nodes);
}

static void append_one(struct run *run)
{
    raft_appended(&run->raft, run->now, run->raft.term_map.last + 1, ENTRY_BYTES,
                  run->raft.term_map.last % 3 == 0);
}

static void work(struct run *run)
{
    struct raft *raft = &run->raft;
    raft_advance(raft, run->now);
    for (enum raft_need need; (need = raft_take_need(raft)) != RAFT_NEED_NOTHING;) {
        append_one(run);
        struct raft_nodes nodes = raft->leading.wanted;
        nodes.position = raft->term_map.last;
        if (need == RAFT_NEED_NODES)
            raft_nodes_logged(raft, &nodes);
    }
    struct raft_message message;
    while (raft_take_message(raft, &message)) {
        if (message.type == RAFT_APPEND)
            raft_sent(raft, &message, ENTRY_BYTES, false);
        run->wire.size = 0;
        raft_message_put(&run->wire, &message);
        struct reader reader = reader_of(buffer_bytes(&run->wire));
        CHECK(raft_message_take(&reader, &message) || raft->saved.term >> 61 ||
              raft->term_map.last >> 61);
    }
}

static void step(struct run *run, struct reader *script)
{
    struct raft *raft = &run->raft;
    const uint8_t choice = take_u8(script);
    const uint32_t node = 2 + (choice >> 4) % (NODES - 1);
    switch (choice & 15) {
    case 0:
        run->now += (uint64_t)take_u8(script) * 10 * MILLISECOND;
        break;
    case 1:
        raft_stored(raft, run->now, raft->term_map.last);
        break;
    case 2:
        raft_trimmed(raft, raft->commit);
        break;
    case 3:
        (take_u8(script) & 1 ? raft_connected : raft_disconnected)(raft, run->now, node);
        break;
    case 4:
        if (raft_accepting(raft))
            append_one(run);
        break;
    case 5:
        if (raft_settled(raft) && nodes_find(&raft->nodes, node))
            raft_remove(raft, node);
        else if (raft_settled(raft) && raft->nodes.count < RAFT_NODES_MAX)
            raft_add(raft, node, "");
        break;
    default:
        receive(run, node, script);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct reader script = reader_of(bytes_of(data, size));
    const uint8_t setup = take_u8(&script);
    struct raft_nodes founders = {0};
    for (uint32_t id = 1; id <= 1U + (setup & 3); id++)
        nodes_set(&founders, id, true, "");

    struct run run = {.now = SECOND};
    const struct raft_options options = {
        .id = 1,
        .lossy = setup & 4,
        .election_timeout = SECOND,
        .stall_timeout = 2 * SECOND,
        .lazy_interval = 10 * MILLISECOND,
        .lazy_bytes = 4 * (size_t)ENTRY_BYTES,
        .flight_bytes = 8 * (size_t)ENTRY_BYTES,
    };
    const struct raft_saved saved = {.cluster = (setup >> 3) & 1, .doubt = (setup >> 4) & 3};
    raft_init(&run.raft, &options, &founders);
    raft_start(&run.raft, run.now, &saved, 0);

    /* A driver stops at either flag. */
    while (script.rest.size > 0 && !run.raft.dismissed) {
        const uint64_t commit = run.raft.commit;
        const uint64_t term = run.raft.saved.term;
        step(&run, &script);
        if (run.raft.diverged)
            break;
        work(&run);
        CHECK(run.raft.commit >= commit && run.raft.commit <= run.raft.term_map.last);
        CHECK(run.raft.saved.term >= term);
    }
    raft_free(&run.raft);
    buffer_free(&run.wire);
    return 0;
}
