#include "net/kafka/crc32c.h"

uint32_t crc32c_portable(struct bytes data)
{
    /* The remainder of each four bits, by the reflected polynomial 0x82f63b78. */
    static const uint32_t remainders[16] = {
        0x00000000, 0x105ec76f, 0x20bd8ede, 0x30e349b1, 0x417b1dbc, 0x5125dad3,
        0x61c69362, 0x7198540d, 0x82f63b78, 0x92a8fc17, 0xa24bb5a6, 0xb21572c9,
        0xc38d26c4, 0xd3d3e1ab, 0xe330a81a, 0xf36e6f75,
    };
    uint32_t crc = UINT32_MAX;
    for (size_t i = 0; i < data.size; i++) {
        crc ^= data.data[i];
        crc = (crc >> 4) ^ remainders[crc & 15];
        crc = (crc >> 4) ^ remainders[crc & 15];
    }
    return ~crc;
}

#if defined(__x86_64__)
#include <nmmintrin.h>
#define WITH_INSTRUCTION __attribute__((target("sse4.2")))
#define HAS_INSTRUCTION() __builtin_cpu_supports("sse4.2")
#define ADD_WORD(crc, word) _mm_crc32_u64(crc, word)
#define ADD_BYTE(crc, byte) _mm_crc32_u8((uint32_t)(crc), byte)
#elif defined(__aarch64__) && !defined(__clang__)
#include <arm_acle.h>
#include <sys/auxv.h>
#define WITH_INSTRUCTION __attribute__((target("+crc")))
#define HAS_INSTRUCTION() (getauxval(AT_HWCAP) & HWCAP_CRC32)
#define ADD_WORD(crc, word) __crc32cd((uint32_t)(crc), word)
#define ADD_BYTE(crc, byte) __crc32cb((uint32_t)(crc), byte)
#endif

#ifdef WITH_INSTRUCTION
/* The instruction takes three cycles and one can start in each, so three lanes run side by side. */
enum { LANE_BYTES = 4096 };

/* The state as it would be after LANE_BYTES more zeros: times x to the power of their bits. */
static uint32_t across_lane(uint32_t state)
{
    const uint32_t polynomial = 0x82f63b78, power = 0x35d73a62;
    uint32_t product = 0;
    for (uint32_t bit = UINT32_C(1) << 31; bit; bit >>= 1) {
        product ^= power & bit ? state : 0;
        state = (state >> 1) ^ (state & 1 ? polynomial : 0);
    }
    return product;
}

WITH_INSTRUCTION static uint32_t add_three_lanes(uint64_t first, const uint8_t *at)
{
    uint64_t second = 0, third = 0;
    for (size_t i = 0; i < LANE_BYTES; i += 8) {
        first = ADD_WORD(first, load_u64(at + i));
        second = ADD_WORD(second, load_u64(at + LANE_BYTES + i));
        third = ADD_WORD(third, load_u64(at + LANE_BYTES + LANE_BYTES + i));
    }
    return across_lane(across_lane((uint32_t)first) ^ (uint32_t)second) ^ (uint32_t)third;
}

WITH_INSTRUCTION static uint32_t by_instruction(struct bytes data)
{
    const size_t stride = (size_t)3 * LANE_BYTES;
    uint64_t crc = UINT32_MAX;
    size_t i = 0;
    for (; i + stride <= data.size; i += stride)
        crc = add_three_lanes(crc, data.data + i);
    for (; i + 8 <= data.size; i += 8)
        crc = ADD_WORD(crc, load_u64(data.data + i));
    for (; i < data.size; i++)
        crc = ADD_BYTE(crc, data.data[i]);
    return ~(uint32_t)crc;
}
#endif

uint32_t crc32c(struct bytes data)
{
#ifdef WITH_INSTRUCTION
    if (HAS_INSTRUCTION())
        return by_instruction(data);
#endif
    return crc32c_portable(data);
}
