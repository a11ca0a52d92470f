#include "runtime/sdk/c/fiber.h"

#include <errno.h>
#include <sys/mman.h>

#include "engine/base/sanitizer.h"

#if defined(ADDRESS_SANITIZER)
#include <sanitizer/asan_interface.h>
#elif defined(THREAD_SANITIZER)
#include <sanitizer/tsan_interface.h>
#endif

/* A multiple of every page size, and wide enough that a large frame does not step over it. */
#define GUARD_BYTES (64 * KIB)

/* Pushes the callee-saved registers, stores the stack pointer in `*from`, and pops from `to`. */
void fiber_switch(void **from, void *to);

/* Where a fiber's first switch returns to: calls FRAME_FUNCTION with FRAME_ARGUMENT. Its unwind
 * information ends a backtrace. */
void fiber_trampoline(void);

#define FUNCTION(name, body)                                                                       \
    ".pushsection .text\n"                                                                         \
    ".globl " name "\n"                                                                            \
    ".hidden " name "\n"                                                                           \
    ".type " name ", %function\n"                                                                  \
    ".p2align 4\n" name ":\n" body ".size " name ", . - " name "\n"                                \
    ".popsection\n"

#if defined(__x86_64__)
/* The words that fiber_switch() pops. Two more keep the stack aligned as a call expects. */
enum { FRAME_FUNCTION = 2, FRAME_ARGUMENT = 3, FRAME_RETURN = 6, FRAME_WORDS = 9 };

__asm__(FUNCTION("fiber_switch",
                 "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
                 "mov %rsp, (%rdi)\n"
                 "mov %rsi, %rsp\n"
                 "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
                 "ret\n"));
__asm__(FUNCTION("fiber_trampoline", ".cfi_startproc\n"
                                     ".cfi_undefined rip\n"
                                     "mov %r12, %rdi\n"
                                     "call *%r13\n"
                                     "ud2\n"
                                     ".cfi_endproc\n"));
#elif defined(__aarch64__)
enum { FRAME_ARGUMENT = 0, FRAME_FUNCTION = 1, FRAME_RETURN = 11, FRAME_WORDS = 20 };

__asm__(FUNCTION("fiber_switch", "stp x19, x20, [sp, #-160]!\n"
                                 "stp x21, x22, [sp, #16]; stp x23, x24, [sp, #32]\n"
                                 "stp x25, x26, [sp, #48]; stp x27, x28, [sp, #64]\n"
                                 "stp x29, x30, [sp, #80]\n"
                                 "stp d8, d9, [sp, #96]; stp d10, d11, [sp, #112]\n"
                                 "stp d12, d13, [sp, #128]; stp d14, d15, [sp, #144]\n"
                                 "mov x2, sp; str x2, [x0]\n"
                                 "mov sp, x1\n"
                                 "ldp x21, x22, [sp, #16]; ldp x23, x24, [sp, #32]\n"
                                 "ldp x25, x26, [sp, #48]; ldp x27, x28, [sp, #64]\n"
                                 "ldp x29, x30, [sp, #80]\n"
                                 "ldp d8, d9, [sp, #96]; ldp d10, d11, [sp, #112]\n"
                                 "ldp d12, d13, [sp, #128]; ldp d14, d15, [sp, #144]\n"
                                 "ldp x19, x20, [sp], #160\n"
                                 "ret\n"));
__asm__(FUNCTION("fiber_trampoline", ".cfi_startproc\n"
                                     ".cfi_undefined x30\n"
                                     "mov x0, x19\n"
                                     "blr x20\n"
                                     "brk #0\n"
                                     ".cfi_endproc\n"));
#else
#error "Fibers are written for x86-64 and AArch64."
#endif

/* The first thing to do on the stack of `side`, having come from `from`. */
static void arrive(const struct fiber_side *side, struct fiber_side *from)
{
#ifdef ADDRESS_SANITIZER
    __sanitizer_finish_switch_fiber(side->sanitizer, &from->stack, &from->stack_bytes);
#endif
}

static void switch_sides(struct fiber_side *from, struct fiber_side *to)
{
#if defined(ADDRESS_SANITIZER)
    __sanitizer_start_switch_fiber(&from->sanitizer, to->stack, to->stack_bytes);
#elif defined(THREAD_SANITIZER)
    from->sanitizer = __tsan_get_current_fiber();
    __tsan_switch_to_fiber(to->sanitizer, 0);
#endif
    fiber_switch(&from->stack_pointer, to->stack_pointer);
    arrive(from, to);
}

static void begin(struct fiber *fiber)
{
    arrive(&fiber->own, &fiber->resumer);
    fiber->body(fiber);
    UNREACHABLE();
}

int fiber_create(struct fiber *fiber, size_t stack_bytes, void (*body)(struct fiber *fiber))
{
    stack_bytes = round_up(stack_bytes, GUARD_BYTES);
    char *guard = mmap(NULL, GUARD_BYTES + stack_bytes, PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
    if (guard == MAP_FAILED)
        return -ENOMEM;
    char *stack = guard + GUARD_BYTES;
    if (mprotect(stack, stack_bytes, PROT_READ | PROT_WRITE) != 0) {
        (void)munmap(guard, GUARD_BYTES + stack_bytes);
        return -ENOMEM;
    }

    uintptr_t *frame = (uintptr_t *)(void *)(stack + stack_bytes) - FRAME_WORDS;
    frame[FRAME_FUNCTION] = (uintptr_t)begin;
    frame[FRAME_ARGUMENT] = (uintptr_t)fiber;
    frame[FRAME_RETURN] = (uintptr_t)fiber_trampoline;
    *fiber = (struct fiber){
        .own = {.stack_pointer = frame, .stack = stack, .stack_bytes = stack_bytes},
        .body = body,
    };
#ifdef THREAD_SANITIZER
    fiber->own.sanitizer = __tsan_create_fiber(0);
#endif
    return 0;
}

void fiber_destroy(struct fiber *fiber)
{
#if defined(ADDRESS_SANITIZER)
    /* The frames that never returned are still poisoned, and the addresses will be used again. */
    const char *top = (const char *)fiber->own.stack + fiber->own.stack_bytes;
    __asan_unpoison_memory_region(fiber->own.stack_pointer,
                                  (size_t)(top - (const char *)fiber->own.stack_pointer));
#elif defined(THREAD_SANITIZER)
    __tsan_destroy_fiber(fiber->own.sanitizer);
#endif
    CHECK(munmap((char *)fiber->own.stack - GUARD_BYTES, GUARD_BYTES + fiber->own.stack_bytes) ==
          0);
}

void fiber_resume(struct fiber *fiber)
{
    switch_sides(&fiber->resumer, &fiber->own);
}

void fiber_suspend(struct fiber *fiber)
{
    switch_sides(&fiber->own, &fiber->resumer);
}
