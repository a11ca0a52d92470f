/* Lets the input choose what members send to a flow, when snapshots are saved, and which byte of
 * the last one is damaged. tests/runtime/machine/flow/chaos.h says what is checked. */
#include "tests/runtime/machine/flow/chaos.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    chaos_run(bytes_of(data, size));
    return 0;
}
