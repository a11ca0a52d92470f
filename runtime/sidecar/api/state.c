/* The routes of an actor's state. */
#include "runtime/sidecar/api/job.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/report.h"
#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/listing.h"

/* The key that the route names, in the first scratch buffer. */
static struct bytes entry_key(struct api_job *job, const struct routed_request *routed)
{
    const struct bytes *names = routed->route.names;
    struct state_key key = {.key = names[2]};
    if (routed->route.name_count == 4)
        key = (struct state_key){.in_map = true, .map = names[2], .key = names[3]};
    state_key_put(&job->api->first, &key);
    return buffer_bytes(&job->api->first);
}

/* A stale instance that saves itself as it is deactivated would overwrite newer state. It cannot be
 * refused either, because the SDKs keep an instance whose deactivation fails. */
static void send_changes(struct api_job *job, struct flow_target actor, struct bytes changes,
                         job_finish *finish)
{
    if (actor_set_has(job->api->options.clearing, &actor)) {
        report(REPORT_ERROR,
               "a stale instance of %.*s %.*s wrote to its state, which stays as it is",
               BYTES_ARGS(actor.type), BYTES_ARGS(actor.id));
        finish(job, &(struct member_answer){0});
        return;
    }
    const struct flow_record record = {
        .type = FLOW_UPDATE,
        .flags = FLOW_WANTS_ANSWER,
        .target = actor,
        .message.body = changes,
    };
    job_send(job, &record, finish);
}

static void send_change(struct api_job *job, const struct routed_request *routed,
                        struct flow_change change, job_finish *finish)
{
    flow_put_change(&job->api->second, &change);
    send_changes(job, routed_actor(routed), buffer_bytes(&job->api->second), finish);
}

static void respond_json(struct api_job *job, struct bytes text)
{
    job_respond_with(job, 200, TYPE_JSON, text);
}

/* ---- One entry ---- */

static void finish_get(struct api_job *job, const struct member_answer *answer)
{
    struct reader rows = answer->page.rows;
    struct flow_pair pair;
    if (flow_take_pair(&rows, &pair))
        job_respond_with(job, 200, TYPE_JSON, pair.value);
    else if (job->nil_on_absent)
        job_respond(job, &(struct http_response){.status = 200});
    else
        job_refuse(job, 404, "Not Found");
}

void handle_get_entry(struct api_job *job, const struct routed_request *routed)
{
    job->nil_on_absent &= !bytes_are(routed->request->method, "HEAD");
    const struct flow_query query = {
        .type = FLOW_QUERY_GET,
        .target = routed_actor(routed),
        .key = entry_key(job, routed),
    };
    job_query(job, &query, finish_get);
}

static void finish_put(struct api_job *job, const struct member_answer *answer)
{
    if (answer->added)
        job_respond_created(job);
    else
        job_respond(job, &(struct http_response){.status = 204});
}

void handle_put_entry(struct api_job *job, const struct routed_request *routed)
{
    job_note_location(job, routed);
    send_change(job, routed,
                (struct flow_change){FLOW_SET, entry_key(job, routed), routed->request->body},
                finish_put);
}

static void finish_delete(struct api_job *job, const struct member_answer *answer)
{
    job_respond_count(job, TYPE_TEXT, answer->removed > 0);
}

void handle_delete_entry(struct api_job *job, const struct routed_request *routed)
{
    send_change(job, routed, (struct flow_change){FLOW_REMOVE, entry_key(job, routed), {0}},
                finish_delete);
}

/* ---- One submap ---- */

static struct bytes subkey_of(const struct flow_pair *pair)
{
    struct state_key key;
    return state_key_take(pair->key, &key) ? key.key : pair->key;
}

static int put_submap(const struct conversion *conversion, struct bytes pairs, struct buffer *out,
                      struct error *error)
{
    struct reader rows = reader_of(pairs);
    put_u8(out, '{');
    for (struct flow_pair pair; flow_take_pair(&rows, &pair);) {
        struct bytes value;
        if (pair.value.size == 0)
            continue;
        if (json_parse(pair.value, &value, error) < 0)
            return fail(error, -EBADMSG, "the value of '%.*s': %s", BYTES_ARGS(subkey_of(&pair)),
                        error->message);
        json_put_key(out, subkey_of(&pair));
        put_bytes(out, value);
    }
    put_u8(out, '}');
    return 0;
}

static void finish_submap_get(struct api_job *job, const struct member_answer *answer)
{
    job_convert(job, answer->page.rows.rest,
                &(struct conversion){.convert = put_submap, .then = respond_json});
}

static int put_subkeys(const struct conversion *conversion, struct bytes pairs, struct buffer *out,
                       struct error *error)
{
    struct reader rows = reader_of(pairs);
    put_u8(out, '[');
    for (struct flow_pair pair; flow_take_pair(&rows, &pair);) {
        json_put_separator(out);
        json_put_string(out, subkey_of(&pair));
    }
    put_u8(out, ']');
    return 0;
}

static void finish_submap_keys(struct api_job *job, const struct member_answer *answer)
{
    job_convert(job, answer->page.rows.rest,
                &(struct conversion){.convert = put_subkeys, .then = respond_json});
}

static void finish_submap_size(struct api_job *job, const struct member_answer *answer)
{
    job_respond_count(job, TYPE_JSON, answer->page.count);
}

static void finish_submap_clear(struct api_job *job, const struct member_answer *answer)
{
    job_respond_count(job, TYPE_JSON, answer->removed);
}

void handle_use_submap(struct api_job *job, const struct routed_request *routed)
{
    struct error error;
    struct bytes spelled = {0};
    if (json_parse_only_fields(routed->request->body, (struct json_field[]){{"op", &spelled}, {0}},
                               JSON_ANY_CASE, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    json_put_text_of(&job->note, spelled);
    const struct bytes operation = buffer_bytes(&job->note);
    state_key_put(&job->api->first,
                  &(struct state_key){.in_map = true, .map = routed->route.names[2]});
    struct flow_query query = {
        .type = FLOW_QUERY_SCAN,
        .target = routed_actor(routed),
        .key = buffer_bytes(&job->api->first),
    };

    if (bytes_are(operation, "get")) {
        job_query(job, &query, finish_submap_get);
    } else if (bytes_are(operation, "keys")) {
        query.flags = FLOW_KEYS_ONLY;
        job_query(job, &query, finish_submap_keys);
    } else if (bytes_are(operation, "size")) {
        query.type = FLOW_QUERY_COUNT;
        job_query(job, &query, finish_submap_size);
    } else if (bytes_are(operation, "clear")) {
        send_change(job, routed, (struct flow_change){FLOW_REMOVE_PREFIX, query.key, {0}},
                    finish_submap_clear);
    } else {
        job_refuse(job, 400, "\"op\" must be \"get\", \"keys\", \"size\" or \"clear\"");
    }
}

/* ---- The whole state ---- */

static int put_state(const struct conversion *conversion, struct bytes pairs, struct buffer *out,
                     struct error *error)
{
    listing_put_state(out, reader_of(pairs));
    return 0;
}

static void finish_get_state(struct api_job *job, const struct member_answer *answer)
{
    job_convert(job, answer->page.rows.rest,
                &(struct conversion){.convert = put_state, .then = respond_json});
}

void handle_get_state(struct api_job *job, const struct routed_request *routed)
{
    job_query(job, &(struct flow_query){.type = FLOW_QUERY_SCAN, .target = routed_actor(routed)},
              finish_get_state);
}

void handle_delete_state(struct api_job *job, const struct routed_request *routed)
{
    send_change(job, routed, (struct flow_change){.type = FLOW_REMOVE_RANGE}, finish_delete);
}

/* Turns the body of an update into changes. */
struct update {
    struct buffer *changes;
    size_t bytes_max; /* Each change repeats its submap's name, so they can outgrow the body. */
    struct state_key place;
    struct buffer map, key;
};

static int add_change(struct update *update, enum flow_change_type type, struct bytes spelled_key,
                      struct bytes value)
{
    update->key.size = 0;
    state_key_put(&update->key, &update->place);
    json_put_text_of(&update->key, spelled_key);
    flow_put_change(update->changes,
                    &(struct flow_change){type, buffer_bytes(&update->key), value});
    return update->changes->size > update->bytes_max ? -EMSGSIZE : 0;
}

static bool is_kind_or_null(struct bytes value, enum json_kind kind)
{
    return json_kind(value) == kind || json_kind(value) == KIND_NULL;
}

static int add_removals(struct update *update, struct bytes keys)
{
    int status = is_kind_or_null(keys, KIND_ARRAY) ? 0 : -EINVAL;
    for (struct bytes key; status == 0 && json_next_element(&keys, &key);)
        status = json_kind(key) == KIND_STRING ? add_change(update, FLOW_REMOVE, key, BYTES(""))
                                               : -EINVAL;
    return status;
}

static int add_updates(struct update *update, struct bytes entries)
{
    int status = is_kind_or_null(entries, KIND_OBJECT) ? 0 : -EINVAL;
    for (struct bytes key, value; status == 0 && json_next_member(&entries, &key, &value);)
        status = add_change(update, FLOW_SET, key, value);
    return status;
}

static int add_plain_and_submaps(struct update *update, struct bytes plain, struct bytes maps,
                                 int (*add)(struct update *update, struct bytes part))
{
    update->place = (struct state_key){0};
    int status = is_kind_or_null(maps, KIND_OBJECT) ? add(update, plain) : -EINVAL;
    for (struct bytes name, part; status == 0 && json_next_member(&maps, &name, &part);) {
        update->map.size = 0;
        json_put_text_of(&update->map, name);
        update->place = (struct state_key){.in_map = true, .map = buffer_bytes(&update->map)};
        status = add(update, part);
    }
    return status;
}

static int parse_update(const struct conversion *conversion, struct bytes body,
                        struct buffer *changes, struct error *error)
{
    struct bytes removals = {0}, map_removals = {0}, updates = {0}, map_updates = {0};
    const struct json_field fields[] = {
        {"removals", &removals},
        {"submapremovals", &map_removals},
        {"updates", &updates},
        {"submapupdates", &map_updates},
        {0},
    };
    int status = json_parse_only_fields(body, fields, JSON_ANY_CASE, error);
    if (status < 0)
        return status;

    struct update update = {.changes = changes, .bytes_max = conversion->bytes_max};
    status = add_plain_and_submaps(&update, removals, map_removals, add_removals);
    if (status == 0)
        status = add_plain_and_submaps(&update, updates, map_updates, add_updates);
    buffer_free(&update.map);
    buffer_free(&update.key);
    if (status == -EMSGSIZE)
        return fail(error, status,
                    "the keys and values exceed %zu bytes (--payload-max, or an eighth of "
                    "--memory); split the update",
                    update.bytes_max);
    if (status < 0)
        return fail(error, status,
                    "expected {\"removals\": [KEY], \"submapremovals\": {MAP: [KEY]}, "
                    "\"updates\": {KEY: VALUE}, \"submapupdates\": {MAP: {KEY: VALUE}}}");
    return 0;
}

static void finish_update(struct api_job *job, const struct member_answer *answer)
{
    buffer_printf(&job->api->first, "{\"removed\":%" PRIu64 ",\"added\":%" PRIu64 "}",
                  answer->removed, answer->added);
    respond_json(job, buffer_bytes(&job->api->first));
}

static void send_update(struct api_job *job, struct bytes changes)
{
    struct reader names = reader_of(buffer_bytes(&job->note));
    struct flow_target actor = {.kind = FLOW_ACTOR};
    actor.type = take_blob(&names);
    actor.id = take_blob(&names);
    send_changes(job, actor, changes, finish_update);
}

void handle_update_state(struct api_job *job, const struct routed_request *routed)
{
    struct api *api = job->api;
    const size_t limit = member_id(api->options.member) ? member_payload_max(api->options.member)
                                                        : API_BODY_BYTES_DEFAULT;
    put_blob(&job->note, routed_actor(routed).type);
    put_blob(&job->note, routed_actor(routed).id);
    job_convert(job, routed->request->body, &(struct conversion){parse_update, send_update, limit});
}
