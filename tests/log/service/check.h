/* cmocka, with what it needs included first. */
#ifndef KEEL_TESTS_LOG_SERVICE_CHECK_H
#define KEEL_TESTS_LOG_SERVICE_CHECK_H

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#undef fail /* engine/error.h has a function of that name. */

#define assert_contains(text, part)                                                                \
    do {                                                                                           \
        if (!strstr((text), (part)))                                                               \
            print_error("\"%s\" lacks \"%s\"\n", (text), (part));                                  \
        assert_non_null(strstr((text), (part)));                                                   \
    } while (0)

#endif
