#include "runtime/sdk/binding/options.h"

#include <errno.h>

#include "runtime/sidecar/format/json.h"

enum { QUOTED_BYTES_MAX = 64 };

#define COUNT_MAX (UINT64_C(1) << 53)

static struct bytes quoted(struct bytes text)
{
    return bytes_slice(text, 0, min_u64(text.size, QUOTED_BYTES_MAX));
}

static int refuse(const struct option *option, const char *wanted, struct bytes value,
                  struct error *error)
{
    return fail(error, -EINVAL, "the option %s must be %s, and not %.*s", option->name, wanted,
                BYTES_ARGS(quoted(value)));
}

/* Not strtod(), which follows whatever locale the interpreter has set. */
static bool to_nanoseconds(struct bytes milliseconds, uint64_t *duration)
{
    struct bytes fraction = milliseconds;
    uint64_t whole;
    if (!bytes_to_decimal(bytes_cut(&fraction, '.'), &whole) || whole >= OPTION_MILLISECONDS_MAX)
        return false;
    *duration = whole * MILLISECOND;
    uint64_t unit = MILLISECOND;
    for (size_t i = 0; i < fraction.size; i++) {
        const unsigned digit = (unsigned)fraction.data[i] - '0';
        if (digit > 9)
            return false;
        unit /= 10;
        *duration += digit * unit;
    }
    return true;
}

static int take_number(const struct option *option, struct bytes value, struct error *error)
{
    uint64_t *number = option->count ? option->count : option->duration;
    if (option->endless && bytes_are(value, "-1"))
        *number = NEVER;
    else if (option->count && !(bytes_to_decimal(value, number) && *number < COUNT_MAX))
        return refuse(option, "a whole number from 0", value, error);
    else if (!option->count && !to_nanoseconds(value, number))
        return refuse(option, "milliseconds, from 0 up to 292 years", value, error);
    *number = max_u64(*number, option->nonzero);
    return 0;
}

static int take_text(const struct option *option, struct bytes value, struct buffer *storage,
                     struct error *error)
{
    if (json_kind(value) != KIND_STRING)
        return refuse(option, "a string", value, error);
    const size_t at = storage->size;
    json_put_text_of(storage, value);
    *option->text = bytes_after(buffer_bytes(storage), at);
    put_u8(storage, 0);
    return 0;
}

static int take(const struct option *option, struct bytes value, struct buffer *storage,
                struct error *error)
{
    if (json_kind(value) == KIND_NULL)
        return 0;
    if (option->text)
        return take_text(option, value, storage, error);
    if (option->count || option->duration)
        return take_number(option, value, error);
    if (json_kind(value) != (option->flag ? KIND_BOOLEAN : KIND_ARRAY))
        return refuse(option, option->flag ? "true or false" : "an array", value, error);
    if (option->flag)
        *option->flag = bytes_are(value, "true");
    else
        *option->array = value;
    return 0;
}

static int refuse_unknown(struct bytes name, const struct option *options, struct error *error)
{
    struct buffer known = {0};
    for (const struct option *option = options; option->name; option++)
        buffer_printf(&known, "%s%s", known.size ? ", " : "", option->name);
    fail(error, -EINVAL, "there is no option %.*s here; the options are: %s",
         BYTES_ARGS(quoted(name)), known.size ? buffer_text(&known) : "none");
    buffer_free(&known);
    return -EINVAL;
}

int options_take(struct bytes object, const struct option *options, struct buffer *storage,
                 struct error *error)
{
    if (!object.size)
        return 0;
    if (json_parse(object, &object, NULL) < 0 || json_kind(object) != KIND_OBJECT)
        return fail(error, -EINVAL, "options must be an object");
    storage->size = 0;
    buffer_reserve(storage, object.size); /* No text is longer than its spelling, so none moves. */
    for (struct bytes name, value; json_next_member(&object, &name, &value);) {
        const struct option *option = options;
        while (option->name && !bytes_are(bytes_slice(name, 1, name.size - 2), option->name))
            option++;
        if (!option->name)
            return refuse_unknown(name, options, error);
        if (take(option, value, storage, error) < 0)
            return -EINVAL;
    }
    return 0;
}
