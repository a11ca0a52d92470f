/* Which sanitizer this build has, however the compiler says it. */
#ifndef KEEL_ENGINE_BASE_SANITIZER_H
#define KEEL_ENGINE_BASE_SANITIZER_H

#ifdef __has_feature
#define COMPILER_HAS(feature) __has_feature(feature)
#else
#define COMPILER_HAS(feature) 0
#endif

#if defined(__SANITIZE_ADDRESS__) || COMPILER_HAS(address_sanitizer)
#define ADDRESS_SANITIZER
#elif defined(__SANITIZE_THREAD__) || COMPILER_HAS(thread_sanitizer)
#define THREAD_SANITIZER
#endif

#endif
