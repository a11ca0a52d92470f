#include "engine/base/utf8.h"

size_t utf8_character_size(struct bytes text)
{
    if (!text.size)
        return 0;
    const uint8_t lead = text.data[0];
    if (lead < 0x80)
        return 1;
    const size_t size = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc2 || lead > 0xf4 || text.size < size)
        return 0;

    uint32_t point = lead & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((text.data[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text.data[i] & 0x3f);
    }
    static const uint32_t least_of_size[] = {0, 0, 0x80, 0x800, 0x10000};
    const bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point >= least_of_size[size] && point <= 0x10ffff && !surrogate ? size : 0;
}

void put_valid_utf8(struct buffer *out, struct bytes text)
{
    while (text.size) {
        const size_t size = utf8_character_size(text);
        put_bytes(out, size ? bytes_slice(text, 0, size) : bytes_of_text("\xef\xbf\xbd"));
        text = bytes_after(text, max_u64(size, 1));
    }
}

static bool is_control(const uint8_t *character)
{
    return character[0] < 0x20 || character[0] == 0x7f ||
           (character[0] == 0xc2 && character[1] < 0xa0);
}

void put_printable(struct buffer *out, struct bytes text)
{
    while (text.size) {
        size_t size = utf8_character_size(text);
        if (size && !is_control(text.data)) {
            put_bytes(out, bytes_slice(text, 0, size));
        } else {
            buffer_printf(out, "\\x%02x", text.data[0]);
            size = 1;
        }
        text = bytes_after(text, size);
    }
}
