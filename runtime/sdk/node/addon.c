/* runtime/sdk/binding/binding.h and the test kit, for Node. src/native.ts declares what this
 * exports. Node-API cannot watch a descriptor, so that much is libuv, whose ABI is as stable. */
#define NAPI_VERSION 8
#include <node_api.h>
#include <stdlib.h>
#include <uv.h>

#include "engine/base/buffer.h"
#include "runtime/sdk/kit/kit.h"

enum { TEXTS_MAX = 6 };   /* Of a command. */
enum { ROUNDS_MAX = 64 }; /* Of events, before the rest of Node's loop gets a turn. */

#define TEXT_BYTES_USUAL KIB
#define TEXT_BYTES_KEPT (256 * KIB)

struct connection {
    struct binding *binding; /* One of these two, until it is closed. */
    struct kit *kit;

    napi_env env;
    napi_ref listener;
    napi_async_context context;
    napi_async_cleanup_hook_handle cleanup;

    union {
        uv_handle_t handle;
        uv_poll_t descriptor;
        uv_timer_t timer; /* The kit's. */
    } waiting;
    uv_idle_t soon; /* Runs before the loop sleeps, if a poll is owed. */
    int open_handles;
    bool collected;

    struct buffer texts[TEXTS_MAX];
};

static bool is_open(const struct connection *connection)
{
    return connection->binding || connection->kit;
}

/* ---- Values ---- */

static napi_value throw_error(napi_env env, const struct error *error)
{
    napi_throw_error(env, binding_code_name(error->code), error->message);
    return NULL;
}

static napi_value throw_misuse(napi_env env)
{
    napi_throw_type_error(env, NULL, "keel.node was called with the wrong arguments");
    return NULL;
}

/* Undefined is an absent text. Most texts are short, and then one call finds their size too. */
static bool take_text(napi_env env, napi_value value, struct buffer *memory, struct bytes *text)
{
    enum { CHARACTER_BYTES_MAX = 4 };
    char *to = (char *)buffer_reserve(memory, TEXT_BYTES_USUAL);
    size_t size;
    *text = (struct bytes){0};
    if (napi_get_value_string_utf8(env, value, to, TEXT_BYTES_USUAL, &size) != napi_ok) {
        napi_valuetype type;
        return napi_typeof(env, value, &type) == napi_ok && type == napi_undefined;
    }
    if (size + CHARACTER_BYTES_MAX >= TEXT_BYTES_USUAL) {
        if (napi_get_value_string_utf8(env, value, NULL, 0, &size) != napi_ok)
            return false;
        to = (char *)buffer_reserve(memory, size + 1);
        if (napi_get_value_string_utf8(env, value, to, size + 1, &size) != napi_ok)
            return false;
    }
    *text = bytes_of(to, size);
    return true;
}

static bool take_number(napi_env env, napi_value value, uint64_t *number)
{
    int64_t given = -1;
    const bool taken = napi_get_value_int64(env, value, &given) == napi_ok && given >= 0;
    *number = (uint64_t)given;
    return taken;
}

static napi_value make_number(napi_env env, uint64_t number)
{
    napi_value value = NULL;
    if (number <= INT32_MAX)
        napi_create_int32(env, (int32_t)number, &value);
    else
        napi_create_int64(env, (int64_t)number, &value);
    return value;
}

/* Absent text is undefined. One that is too long for V8 is null. */
static napi_value make_text(napi_env env, struct bytes text)
{
    napi_value value = NULL;
    if (!text.data)
        napi_get_undefined(env, &value);
    else if (napi_create_string_utf8(env, (const char *)text.data, text.size, &value) != napi_ok)
        napi_get_null(env, &value);
    return value;
}

/* ---- Events ---- */

static void deliver(napi_env env, napi_value listener, const struct binding_event *event)
{
    napi_handle_scope scope;
    if (napi_open_handle_scope(env, &scope) != napi_ok)
        return;
    napi_value arguments[8] = {make_number(env, event->kind), make_number(env, event->number),
                               make_text(env, event->value)};
    size_t count = 3;
    if (event->kind >= BINDING_INVOKE) {
        arguments[count++] = make_number(env, event->instance);
        arguments[count++] = make_number(env, event->type);
        arguments[count++] = make_number(env, event->method);
        arguments[count++] = make_text(env, event->id);
        arguments[count++] = make_text(env, event->keywords);
    }
    napi_value thrown;
    if (napi_call_function(env, listener, listener, count, arguments, NULL) ==
            napi_pending_exception &&
        napi_get_and_clear_last_exception(env, &thrown) == napi_ok)
        napi_fatal_exception(env, thrown);
    napi_close_handle_scope(env, scope);
}

static bool next_event(struct connection *connection, struct binding_event *event)
{
    if (connection->kit)
        return kit_next(connection->kit, event);
    return connection->binding && binding_next(connection->binding, event);
}

/* Closing the callback scope runs the promises that the events have settled. */
static void deliver_batch(struct connection *connection)
{
    napi_env env = connection->env;
    napi_handle_scope handles;
    napi_callback_scope scope;
    napi_value listener;
    if (napi_open_handle_scope(env, &handles) != napi_ok)
        return;
    if (napi_get_reference_value(env, connection->listener, &listener) == napi_ok &&
        napi_open_callback_scope(env, listener, connection->context, &scope) == napi_ok) {
        for (struct binding_event event; next_event(connection, &event);)
            deliver(env, listener, &event);
        napi_close_callback_scope(env, scope);
    }
    napi_close_handle_scope(env, handles);
}

static void on_soon(uv_idle_t *idle);
static void on_timer(uv_timer_t *timer);

static void rest(struct connection *connection)
{
    uv_idle_stop(&connection->soon);
    if (!connection->kit)
        return;
    const int timeout_ms = kit_timeout_ms(connection->kit);
    if (timeout_ms < 0)
        uv_timer_stop(&connection->waiting.timer);
    else
        uv_timer_start(&connection->waiting.timer, on_timer, (uint64_t)timeout_ms, 0);
}

static void pump(struct connection *connection, bool woken)
{
    for (int round = 0; round < ROUNDS_MAX && is_open(connection); round++, woken = false) {
        if (connection->kit ? !kit_poll(connection->kit, woken)
                            : !binding_poll(connection->binding, woken)) {
            rest(connection);
            return;
        }
        deliver_batch(connection);
    }
    if (is_open(connection))
        uv_idle_start(&connection->soon, on_soon);
}

static void on_soon(uv_idle_t *idle)
{
    pump(idle->data, false);
}

static void on_timer(uv_timer_t *timer)
{
    pump(timer->data, true);
}

static void on_readable(uv_poll_t *descriptor, int status, int events)
{
    pump(descriptor->data, true);
}

/* ---- Closing. The memory goes once both libuv and the garbage collector are done with it. ---- */

static void free_if_unused(struct connection *connection)
{
    if (connection->collected && !connection->open_handles)
        free(connection);
}

static void on_handle_closed(uv_handle_t *handle)
{
    struct connection *connection = handle->data;
    if (--connection->open_handles)
        return;
    napi_handle_scope scope;
    if (napi_open_handle_scope(connection->env, &scope) == napi_ok) {
        napi_async_destroy(connection->env, connection->context);
        napi_close_handle_scope(connection->env, scope);
    }
    napi_delete_reference(connection->env, connection->listener);
    napi_remove_async_cleanup_hook(connection->cleanup);
    free_if_unused(connection);
}

static void shut(struct connection *connection)
{
    if (!is_open(connection))
        return;
    uv_close(&connection->waiting.handle, on_handle_closed);
    uv_close((uv_handle_t *)&connection->soon, on_handle_closed);
    if (connection->kit)
        kit_close(connection->kit);
    else
        binding_close(connection->binding);
    connection->kit = NULL;
    connection->binding = NULL;
    for (size_t i = 0; i < TEXTS_MAX; i++)
        buffer_free(&connection->texts[i]);
}

/* A worker thread is ending. */
static void on_cleanup(napi_async_cleanup_hook_handle hook, void *connection)
{
    shut(connection);
}

static void on_collected(napi_env env, void *data, void *hint)
{
    struct connection *connection = data;
    connection->collected = true;
    free_if_unused(connection);
}

/* ---- Exports. Each but the first is a function of one connection. ---- */

static struct connection *take_call(napi_env env, napi_callback_info info, size_t count,
                                    napi_value *arguments)
{
    void *connection = NULL;
    napi_get_cb_info(env, info, &count, arguments, NULL, &connection);
    return connection;
}

static napi_value submit(napi_env env, napi_callback_info info)
{
    napi_value arguments[3 + TEXTS_MAX];
    struct connection *connection = take_call(env, info, COUNT_OF(arguments), arguments);
    struct error error;
    if (!is_open(connection)) {
        fail(&error, -ESHUTDOWN, "this connection to Keel is closed");
        return throw_error(env, &error);
    }
    struct binding_command command = {0};
    struct bytes *const texts[TEXTS_MAX] = {&command.type, &command.id,    &command.name,
                                            &command.key,  &command.value, &command.options};
    uint64_t operation;
    bool taken = take_number(env, arguments[0], &operation) && operation <= UINT8_MAX &&
                 take_number(env, arguments[1], &command.ticket) &&
                 take_number(env, arguments[2], &command.invocation);
    for (size_t i = 0; taken && i < TEXTS_MAX; i++)
        taken = take_text(env, arguments[3 + i], &connection->texts[i], texts[i]);
    if (!taken)
        return throw_misuse(env);

    command.operation = (enum binding_operation)operation;
    struct bytes value;
    const int status = connection->kit
                           ? kit_submit(connection->kit, &command, &value, &error)
                           : binding_submit(connection->binding, &command, &value, &error);
    for (size_t i = 0; i < TEXTS_MAX; i++)
        buffer_reset(&connection->texts[i], TEXT_BYTES_KEPT);
    uv_idle_start(&connection->soon, on_soon);
    if (status < 0)
        return throw_error(env, &error);
    if (status == BINDING_DONE)
        return make_text(env, value);
    napi_value pending = NULL;
    napi_get_boolean(env, false, &pending);
    return pending;
}

static napi_value keep_alive(napi_env env, napi_callback_info info)
{
    napi_value argument;
    struct connection *connection = take_call(env, info, 1, &argument);
    bool keeps;
    if (napi_get_value_bool(env, argument, &keeps) != napi_ok)
        return throw_misuse(env);
    if (is_open(connection))
        (keeps ? uv_ref : uv_unref)(&connection->waiting.handle);
    return NULL;
}

static napi_value close_connection(napi_env env, napi_callback_info info)
{
    shut(take_call(env, info, 0, NULL));
    return NULL;
}

static void watch(struct connection *connection, napi_value listener)
{
    napi_env env = connection->env;
    uv_loop_t *loop;
    CHECK(napi_get_uv_event_loop(env, &loop) == napi_ok);
    if (connection->kit)
        CHECK(uv_timer_init(loop, &connection->waiting.timer) == 0);
    else
        CHECK(uv_poll_init(loop, &connection->waiting.descriptor,
                           binding_descriptor(connection->binding)) == 0 &&
              uv_poll_start(&connection->waiting.descriptor, UV_READABLE, on_readable) == 0);
    CHECK(uv_idle_init(loop, &connection->soon) == 0);
    connection->waiting.handle.data = connection->soon.data = connection;
    connection->open_handles = 2;
    uv_idle_start(&connection->soon, on_soon);
    napi_create_reference(env, listener, 1, &connection->listener);
    napi_async_init(env, listener, make_text(env, bytes_of_text("Keel")), &connection->context);
    napi_add_async_cleanup_hook(env, on_cleanup, connection, &connection->cleanup);
}

/* Each function holds the connection's memory, so none can outlive it. */
static napi_value export_connection(struct connection *connection)
{
    static const struct {
        const char *name;
        napi_callback call;
    } functions[] = {{"submit", submit}, {"keepAlive", keep_alive}, {"close", close_connection}};
    napi_env env = connection->env;
    napi_value object = NULL, owner = NULL, function = NULL;
    napi_create_object(env, &object);
    napi_create_external(env, connection, on_collected, NULL, &owner);
    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        const napi_property_descriptor holds = {"connection", .value = owner};
        napi_create_function(env, functions[i].name, NAPI_AUTO_LENGTH, functions[i].call,
                             connection, &function);
        napi_define_properties(env, function, 1, &holds);
        napi_set_named_property(env, object, functions[i].name, function);
    }
    return object;
}

static napi_value open_connection(napi_env env, napi_callback_info info)
{
    napi_value arguments[3];
    take_call(env, info, COUNT_OF(arguments), arguments);
    struct buffer memory = {0};
    struct bytes options;
    bool is_kit;
    napi_valuetype listener_type;
    if (napi_get_value_bool(env, arguments[1], &is_kit) != napi_ok ||
        napi_typeof(env, arguments[2], &listener_type) != napi_ok ||
        listener_type != napi_function || !take_text(env, arguments[0], &memory, &options)) {
        buffer_free(&memory);
        return throw_misuse(env);
    }
    struct connection *connection = NEW(struct connection);
    struct error error;
    const int status = is_kit ? kit_open(options, &connection->kit, &error)
                              : binding_open(options, &connection->binding, &error);
    buffer_free(&memory);
    if (status < 0) {
        free(connection);
        return throw_error(env, &error);
    }
    connection->env = env;
    watch(connection, arguments[2]);
    return export_connection(connection);
}

NAPI_MODULE_INIT()
{
    const napi_property_descriptor open = {"open", .method = open_connection};
    napi_define_properties(env, exports, 1, &open);
    return exports;
}
