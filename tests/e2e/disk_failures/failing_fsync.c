/* Preloaded into the server. If the file that FAILING_FSYNC names holds a pattern, the next sync of a regular file
   whose path matches it fails. That removes the pattern, so trying again would succeed, as it does on Linux. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_doomed(int fd) {
    const char *trigger = getenv("FAILING_FSYNC");
    char pattern[256] = {0}, link[64], path[4096] = {0};
    struct stat file;
    int source = trigger ? open(trigger, O_RDONLY) : -1;
    if (source < 0) return 0;
    ssize_t length = read(source, pattern, sizeof pattern - 1);
    close(source);
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return length > 0 && readlink(link, path, sizeof path - 1) > 0 && fstat(fd, &file) == 0 && S_ISREG(file.st_mode) &&
           fnmatch(pattern, path, 0) == 0 && unlink(trigger) == 0;
}

static int sync_unless_doomed(long call, int fd) {
    if (!is_doomed(fd)) return syscall(call, fd);
    errno = EIO;
    return -1;
}

int fsync(int fd) { return sync_unless_doomed(SYS_fsync, fd); }
int fdatasync(int fd) { return sync_unless_doomed(SYS_fdatasync, fd); }
