/* Seeded runs of the containers against plain arrays, and of the codecs against each other. */
#include <stdlib.h>

#include "engine/base/histogram.h"
#include "engine/base/random.h"
#include "engine/base/reader.h"
#include "engine/base/slab.h"
#include "engine/base/table.h"
#include "tests/engine/rig.h"

enum { SEEDS = 10, ITEMS = 200, STEPS = 3000 };

struct item {
    struct heap_entry in_heap;
    struct table_entry in_table;
    struct list in_list;
    bool present, seen;
};

/* Small numbers as often as large ones. */
static uint64_t any_magnitude(struct random *random)
{
    const uint64_t shift = random_below(random, 64);
    return random_next(random) >> shift;
}

static const struct heap_entry *least_of(const struct item *items)
{
    const struct heap_entry *least = NULL;
    for (size_t i = 0; i < ITEMS; i++) /* Ties are indexes, so the first of equals wins. */
        if (items[i].present && (!least || items[i].in_heap.key < least->key))
            least = &items[i].in_heap;
    return least;
}

static void the_heap_always_offers_its_least(void **state)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct random random = {seed};
        struct item items[ITEMS] = {0};
        struct heap heap = {0};
        for (size_t step = 0; step < STEPS; step++) {
            struct item *item = &items[random_below(&random, ITEMS)];
            if (heap.count && random_below(&random, 4) == 0)
                item = CONTAINER_OF(heap_first(&heap), struct item, in_heap);
            item->present = random_below(&random, 3);
            if (item->present)
                heap_set(&heap, &item->in_heap, random_below(&random, 50),
                         (uint64_t)(item - items));
            else
                heap_remove(&heap, &item->in_heap);
            assert_int_equal(heap_linked(&item->in_heap), item->present);
            assert_ptr_equal(heap_first(&heap), least_of(items));
        }
        heap_free(&heap);
    }
}

static bool table_holds(const struct table *table, const struct item *item, uint64_t hash)
{
    for (struct table_entry *at = table_find(table, hash); at; at = table_find_next(at))
        if (at == &item->in_table)
            return true;
    return false;
}

static void the_table_finds_exactly_what_it_holds(void **state)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct random random = {seed};
        struct item items[ITEMS] = {0};
        struct table table = {0};
        for (size_t step = 0; step < STEPS; step++) {
            const size_t i = random_below(&random, ITEMS);
            const uint64_t hash = hash_number(seed + i / 3); /* Three items share each. */
            table_prefetch(&table, &hash, 1, offsetof(struct item, in_table), sizeof *items);
            assert_int_equal(table_holds(&table, &items[i], hash), items[i].present);
            if (items[i].present)
                table_remove(&table, &items[i].in_table);
            else
                table_insert(&table, &items[i].in_table, hash);
            items[i].present = !items[i].present;
        }
        size_t count = 0;
        for (struct table_entry *at = NULL; (at = table_next(&table, at)); count++)
            CONTAINER_OF(at, struct item, in_table)->seen = true;
        assert_int_equal(count, table.count);
        for (size_t i = 0; i < ITEMS; i++)
            assert_int_equal(items[i].seen, items[i].present);
        table_free(&table);
    }
}

static void a_scan_by_buckets_survives_growth(void **state)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct random random = {seed};
        struct item items[ITEMS] = {0};
        struct table table = {0};
        const size_t old = random_between(&random, 1, ITEMS / 2);
        size_t count = 0;
        for (; count < old; count++)
            table_insert(&table, &items[count].in_table, random_next(&random));
        for (size_t bucket = 0; bucket < table.bucket_count; bucket++) {
            for (struct table_entry *at = table.buckets[bucket]; at; at = at->next)
                CONTAINER_OF(at, struct item, in_table)->seen = true;
            for (size_t more = random_below(&random, 4); more && count < ITEMS; more--)
                table_insert(&table, &items[count++].in_table, random_next(&random));
        }
        for (size_t i = 0; i < old; i++)
            assert_true(items[i].seen);
        table_free(&table);
    }
}

static size_t longest_chain(uint64_t first, uint64_t stride)
{
    static struct table_entry entries[3000];
    struct table table = {0};
    for (size_t i = 0; i < COUNT_OF(entries); i++) {
        const uint64_t hash = hash_counter(first + i * stride);
        assert_null(table_find(&table, hash));
        table_insert(&table, &entries[i], hash);
    }
    size_t longest = 0;
    for (size_t bucket = 0; bucket < table.bucket_count; bucket++) {
        size_t length = 0;
        for (struct table_entry *at = table.buckets[bucket]; at; at = at->next)
            length++;
        longest = max_u64(longest, length);
    }
    table_free(&table);
    return longest;
}

static void counters_never_collide_in_a_run_and_seldom_at_a_stride(void **state)
{
    struct random random = {1};
    for (unsigned i = 0; i < SEEDS; i++)
        assert_int_equal(longest_chain(random_next(&random) >> 2, 1), 1);
    for (uint64_t stride = 2; stride < UINT64_C(1) << 40; stride *= 2)
        assert_in_range(longest_chain(1, stride), 1, 12);
    for (uint64_t stride = 10; stride < UINT64_C(1) << 40; stride *= 10)
        assert_in_range(longest_chain(1, stride), 1, 12);
    assert_true(hash_counter(INT64_MAX) > hash_counter(INT64_MAX - 1));
    assert_true(hash_counter(INT64_MAX) < hash_counter(UINT64_MAX - 1));
}

static void slab_objects_never_overlap_and_their_blocks_return(void **state)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct random random = {seed};
        const size_t size = random_between(&random, 1, 300);
        struct slab slab;
        slab_init(&slab, size);
        slab.slots = seed % 2 ? SLAB_SLOTS_MAX : 5; /* The sanitizer's build would have one. */
        slab.empty_kept = 1;
        uint8_t *held[ITEMS] = {0};
        for (size_t step = 0; step < STEPS; step++) {
            const size_t i = random_below(&random, ITEMS);
            if (!held[i]) {
                held[i] = memset(slab_take(&slab), (int)i, size);
                assert_int_equal((uintptr_t)held[i] % CACHE_LINE_BYTES, 0);
                continue;
            }
            for (size_t at = 0; at < size; at++)
                assert_int_equal(held[i][at], i);
            slab_give(&slab, held[i]);
            held[i] = NULL;
        }
        assert_true((slab.block_count - 1) * slab.slots < ITEMS);
        for (size_t i = 0; i < ITEMS; i++)
            if (held[i])
                slab_give(&slab, held[i]);
        assert_int_equal(slab.block_count, 1);
        slab_free(&slab);
    }
}

static void the_list_keeps_its_order(void **state)
{
    struct item items[5] = {0};
    struct list first, second;
    list_init(&first);
    list_init(&second);
    list_append(&first, &items[1].in_list);
    list_prepend(&first, &items[0].in_list);
    list_append(&second, &items[4].in_list);
    list_append(&second, &items[3].in_list);
    list_insert_before(&items[3].in_list, &items[2].in_list);
    list_splice(&first, &second);
    list_remove(&items[4].in_list);
    assert_true(list_empty(&second) && !list_linked(&items[4].in_list));
    for (size_t i = 0; i < 4; i++)
        assert_ptr_equal(list_pop(&first), &items[i].in_list);
    assert_null(list_pop(&first));
}

static bool reads_back(struct bytes encoded, uint64_t value)
{
    struct reader reader = reader_of(encoded);
    bool same = take_varint(&reader) == value;
    same &= take_u8(&reader) == (uint8_t)value;
    same &= take_u16(&reader) == (uint16_t)value;
    same &= take_u32(&reader) == (uint32_t)value;
    same &= take_u64(&reader) == value;
    same &= bytes_equal(take_blob(&reader), bytes_of(&value, value % 9));
    assert_true(same || reader.failed);
    return !reader.failed;
}

static void what_is_encoded_decodes_and_no_prefix_does(void **state)
{
    struct random random = {1};
    struct buffer buffer = {0};
    for (size_t step = 0; step < STEPS; step++) {
        const uint64_t value = any_magnitude(&random);
        buffer_reset(&buffer, 0);
        put_varint(&buffer, value);
        put_u8(&buffer, (uint8_t)value);
        put_u16(&buffer, (uint16_t)value);
        put_u32(&buffer, (uint32_t)value);
        put_u64(&buffer, value);
        put_blob(&buffer, bytes_of(&value, value % 9));
        assert_true(reads_back(buffer_bytes(&buffer), value));
        assert_false(reads_back(bytes_of(buffer.data, random_below(&random, buffer.size)), value));
    }
    buffer_free(&buffer);

    struct reader too_large = reader_of(bytes_of_text("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02"));
    assert_true(take_varint(&too_large) == 0 && too_large.failed);
}

static int compare_values(const void *a, const void *b)
{
    const uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

static void quantiles_are_within_a_bucket_of_the_truth(void **state)
{
    enum { SAMPLES = 1024 };
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct random random = {seed};
        struct histogram *all = &(struct histogram){0};
        assert_int_equal(histogram_quantile(all, 0.5), 0);
        uint64_t values[SAMPLES];
        for (size_t i = 0; i < SAMPLES; i++) {
            values[i] = any_magnitude(&random) % (UINT64_C(1) << (HISTOGRAM_VALUE_BITS - 1));
            histogram_add(all, values[i]);
        }
        qsort(values, SAMPLES, sizeof values[0], compare_values);
        for (size_t i = 0; i < SAMPLES; i += 31) {
            const uint64_t bound = values[i] + values[i] / 32;
            assert_in_range(histogram_quantile(all, (double)(i + 1) / SAMPLES), values[i], bound);
            assert_true(histogram_count_up_to(all, bound) > i);
            assert_true(values[i] == 0 || histogram_count_up_to(all, values[i] - 1) <= i);
        }
        histogram_add(all, UINT64_MAX);
        assert_int_equal(histogram_quantile(all, 1), UINT64_MAX);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_heap_always_offers_its_least),
        cmocka_unit_test(the_table_finds_exactly_what_it_holds),
        cmocka_unit_test(a_scan_by_buckets_survives_growth),
        cmocka_unit_test(counters_never_collide_in_a_run_and_seldom_at_a_stride),
        cmocka_unit_test(slab_objects_never_overlap_and_their_blocks_return),
        cmocka_unit_test(the_list_keeps_its_order),
        cmocka_unit_test(what_is_encoded_decodes_and_no_prefix_does),
        cmocka_unit_test(quantiles_are_within_a_bucket_of_the_truth),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
