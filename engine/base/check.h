/* Invariants. They hold in every build, so never check outside input with them. */
#ifndef KEEL_ENGINE_BASE_CHECK_H
#define KEEL_ENGINE_BASE_CHECK_H

_Noreturn void check_failed(const char *condition, const char *file, int line);

#define CHECK(condition)                                                                           \
    (__builtin_expect(!!(condition), 1) ? (void)0 : check_failed(#condition, __FILE__, __LINE__))

#define UNREACHABLE() check_failed("unreachable", __FILE__, __LINE__)

#endif
