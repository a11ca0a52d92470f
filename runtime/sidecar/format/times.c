#include "runtime/sidecar/format/times.h"

#include <stdlib.h>
#include <time.h>

#include "engine/base/quantity.h"
#include "engine/base/reader.h"

bool kar_parse_duration(struct bytes text, int64_t *duration)
{
    const bool negative = bytes_start_with(text, BYTES("-"));
    text = bytes_after(text, negative || bytes_start_with(text, BYTES("+")));

    /* Go has two more spellings of "us", and none of the liberties of parse_duration(). */
    char plain[128];
    size_t size = 0;
    while (text.size && size < sizeof plain - 1) {
        const bool micro = bytes_start_with(text, BYTES("µ")) || bytes_start_with(text, BYTES("μ"));
        plain[size++] = (char)(micro ? 'u' : text.data[0]);
        text = bytes_after(text, micro ? 2 : 1);
    }
    plain[size] = '\0';

    uint64_t magnitude;
    if (text.size || strspn(plain, "0123456789.numsh") != size ||
        !parse_duration(plain, &magnitude) || magnitude > INT64_MAX)
        return false;
    *duration = negative ? -(int64_t)magnitude : (int64_t)magnitude;
    return true;
}

static int take_digits(struct reader *reader, size_t count, uint64_t least, uint64_t most)
{
    uint64_t number;
    if (!bytes_to_decimal(take_bytes(reader, count), &number) || number < least || number > most)
        reader_fail(reader);
    return (int)number;
}

/* Takes the separator, and the two digits after it. */
static int take_part(struct reader *reader, char separator, uint64_t least, uint64_t most)
{
    if (take_u8(reader) != (uint8_t)separator)
        reader_fail(reader);
    return take_digits(reader, 2, least, most);
}

static bool digit_follows(const struct reader *reader)
{
    return reader->rest.size && reader->rest.data[0] >= '0' && reader->rest.data[0] <= '9';
}

static uint32_t take_fraction(struct reader *reader)
{
    if (!bytes_start_with(reader->rest, BYTES(".")))
        return 0;
    take_u8(reader);
    if (!digit_follows(reader))
        reader_fail(reader);
    uint32_t nanoseconds = 0;
    for (uint32_t place = SECOND / 10; digit_follows(reader); place /= 10)
        nanoseconds += place * (uint32_t)(take_u8(reader) - '0');
    return nanoseconds;
}

static int32_t take_offset(struct reader *reader)
{
    const uint8_t sign = take_u8(reader);
    if (sign == 'Z')
        return 0;
    if (sign != '+' && sign != '-')
        reader_fail(reader);
    const int hours = take_digits(reader, 2, 0, 23);
    const int minutes = take_part(reader, ':', 0, 59);
    return (sign == '-' ? -60 : 60) * (hours * 60 + minutes);
}

bool instant_parse(struct bytes text, struct instant *instant)
{
    struct reader reader = reader_of(text);
    struct tm parts = {0};
    parts.tm_year = take_digits(&reader, 4, 0, 9999) - 1900;
    parts.tm_mon = take_part(&reader, '-', 1, 12) - 1;
    const int day = parts.tm_mday = take_part(&reader, '-', 1, 31);
    parts.tm_hour = take_part(&reader, 'T', 0, 23);
    parts.tm_min = take_part(&reader, ':', 0, 59);
    parts.tm_sec = take_part(&reader, ':', 0, 59);
    instant->nanoseconds = take_fraction(&reader);
    instant->offset_seconds = take_offset(&reader);
    if (reader.failed || reader.rest.size)
        return false;
    instant->seconds = timegm(&parts) - instant->offset_seconds;
    return parts.tm_mday == day; /* timegm() carries 30 February into March. */
}

void instant_put(struct buffer *out, const struct instant *instant)
{
    const time_t local = instant->seconds + instant->offset_seconds;
    struct tm parts = {0};
    gmtime_r(&local, &parts);
    buffer_printf(out, "%04d-%02d-%02dT%02d:%02d:%02d", parts.tm_year + 1900, parts.tm_mon + 1,
                  parts.tm_mday, parts.tm_hour, parts.tm_min, parts.tm_sec);
    if (instant->nanoseconds) {
        buffer_printf(out, ".%09u", instant->nanoseconds);
        while (out->data[out->size - 1] == '0')
            out->size--;
    }
    const int minutes = abs(instant->offset_seconds) / 60;
    if (minutes == 0)
        put_u8(out, 'Z');
    else
        buffer_printf(out, "%c%02d:%02d", instant->offset_seconds < 0 ? '-' : '+', minutes / 60,
                      minutes % 60);
}

struct instant instant_of_wall(uint64_t wall)
{
    const time_t seconds = (time_t)(wall / SECOND);
    struct tm parts = {0};
    localtime_r(&seconds, &parts);
    return (struct instant){seconds, (uint32_t)(wall % SECOND), (int32_t)parts.tm_gmtoff};
}

uint64_t instant_to_wall(const struct instant *instant)
{
    if (instant->seconds < 0)
        return 0;
    if ((uint64_t)instant->seconds >= INT64_MAX / SECOND)
        return INT64_MAX;
    return (uint64_t)instant->seconds * SECOND + instant->nanoseconds;
}
