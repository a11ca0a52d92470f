/* Hosts the Echo actors until it is stopped. */
#include <stdio.h>
#include <stdlib.h>

#include "bench/probes/echo.h"

int main(int argc, char **argv)
{
    struct keel *keel = echo_join(true, argv + 1);
    puts("ready");
    fflush(stdout);
    const int status = keel_serve(keel);
    keel_close(keel);
    return status < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
