/* LD_PRELOAD: adds the seconds in the file that SHIFTED_CLOCK names to the wall clock. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now), saved = errno;
    const char *path = clock == CLOCK_REALTIME ? getenv("SHIFTED_CLOCK") : NULL;
    int file = path && result == 0 ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (file >= 0) {
        char seconds[32] = {0};
        if (read(file, seconds, sizeof seconds - 1) > 0) now->tv_sec += atoll(seconds);
        close(file);
    }
    errno = saved;
    return result;
}
