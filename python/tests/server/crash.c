/* Preloaded into the server, kills it just before its Nth call that makes a change last. N is in CRASH_AT. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static _Atomic int calls_left;

__attribute__((constructor)) static void arm(void) {
    calls_left = atoi(getenv("CRASH_AT"));
    /* Its children are spared. */
    unsetenv("LD_PRELOAD");
}

static void *pass(const char *name) {
    if (--calls_left == 0) {
        kill(getpid(), SIGKILL);
        pause();
    }
    return dlsym(RTLD_NEXT, name);
}

int fsync(int file) { return ((int (*)(int))pass("fsync"))(file); }
int fdatasync(int file) { return ((int (*)(int))pass("fdatasync"))(file); }
int rename(const char *from, const char *to) { return ((int (*)(const char *, const char *))pass("rename"))(from, to); }
