// Preloaded into the server, it gives the cache's files one disk of SLOW_DISK_RATE bytes a second, which serves reads and
// writes in the order that they come.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static double free_at;

static void take_turn(int file, size_t bytes) {
    char link[32], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "tapewell-data/cache/")) return;

    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    double now = time.tv_sec + time.tv_nsec / 1e9;
    pthread_mutex_lock(&lock);
    double done = free_at = (free_at > now ? free_at : now) + bytes / atof(getenv("SLOW_DISK_RATE"));
    pthread_mutex_unlock(&lock);
    time = (struct timespec){.tv_sec = done, .tv_nsec = (done - (time_t)done) * 1e9};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

ssize_t pread64(int file, void *data, size_t bytes, off64_t offset) {
    take_turn(file, bytes);
    return syscall(SYS_pread64, file, data, bytes, offset);
}

ssize_t pwrite64(int file, const void *data, size_t bytes, off64_t offset) {
    take_turn(file, bytes);
    return syscall(SYS_pwrite64, file, data, bytes, offset);
}
