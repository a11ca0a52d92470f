/* For LD_PRELOAD. Puts the wall clock ahead by as many seconds as the file $SKEW_FILE has bytes, so
 * that a test can make it jump by truncating a sparse file. */
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved. */
__attribute__((visibility("default"))) int clock_gettime(clockid_t clock, struct timespec *time)
{
    const int status = (int)syscall(SYS_clock_gettime, clock, time);
    const char *path = clock == CLOCK_REALTIME ? getenv("SKEW_FILE") : NULL;
    struct stat file;
    if (path && stat(path, &file) == 0)
        time->tv_sec += file.st_size;
    return status;
}
