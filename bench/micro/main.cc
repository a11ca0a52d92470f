#include <benchmark/benchmark.h>

extern "C" {
#include "bench/micro/workloads.h"
}

__attribute__((unused)) static void time_workload(benchmark::State &timing, const workload *work)
{
    void *state = work->open(work->size);
    while (timing.KeepRunning()) {
        if (work->prepare) {
            timing.PauseTiming();
            work->prepare(state);
            timing.ResumeTiming();
        }
        work->run(state);
    }
    work->close(state);

    const int64_t items = timing.iterations() * static_cast<int64_t>(work->items_per_run);
    timing.SetItemsProcessed(items);
    if (work->bytes_per_item)
        timing.SetBytesProcessed(items * static_cast<int64_t>(work->bytes_per_item));
}

/* The analyzer cannot see that the library keeps what it allocates here. */
static void register_workload(__attribute__((unused)) const workload *work)
{
#ifndef __clang_analyzer__
    benchmark::RegisterBenchmark(work->name, time_workload, work);
#endif
}

int main(int argc, char **argv)
{
    for (const workload *table : {codec_workloads, flow_workloads})
        for (const workload *work = table; work->name; work++)
            register_workload(work);
    benchmark::Initialize(&argc, argv);
    benchmark::RunSpecifiedBenchmarks();
    return 0;
}
