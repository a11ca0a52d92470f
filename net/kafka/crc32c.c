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
WITH_INSTRUCTION static uint32_t by_instruction(struct bytes data)
{
    uint64_t crc = UINT32_MAX;
    size_t i = 0;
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
