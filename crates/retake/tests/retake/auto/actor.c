/* Acts out its arguments in order. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "retake.h"

int counter;

void bump(void) { counter++; }

/* The pause lets the text reach the serial port. */
static void say(const char *text) {
    printf("<%s>\n", text);
    fflush(stdout);
    usleep(50000);
}

static void *in_thread(void *text) {
    say(text);
    return NULL;
}

static void trapped(int signal) { say(signal == SIGTRAP ? "trap" : "other"); }

int main(int argc, char **argv) {
    signal(SIGTRAP, trapped);
    for (int i = 1; i < argc; i++) {
        const char *word = argv[i];
        pthread_t thread;
        pid_t child;
#define ON(name) else if (!strcmp(word, name))
        if (word[0] == '=') say(word + 1);
        ON("start") retake_start();
        ON("stop") retake_stop();
        ON("save") retake_save();
        ON("abort") retake_abort(argv[++i]);
        ON("abort-wildly") retake_stub(RETAKE_ABORT, (void *)8);
        ON("start-wrongly") retake_stub(RETAKE_START, NULL);
        ON("unknown") retake_stub(9, NULL);
        ON("pid") printf("<%d>\n", getpid()), fflush(stdout);
        ON("bump") bump();
        ON("crash") *(volatile int *)8 = 1;
        ON("hang") pause();
        ON("exit") exit(atoi(argv[++i]));
        ON("exec") execv(argv[i + 1], argv + i + 1);
        ON("panic") (void)!write(open("/proc/sysrq-trigger", O_WRONLY), "c", 1);
        ON("thread") {
            pthread_create(&thread, NULL, in_thread, "thread");
            pthread_join(thread, NULL);
        }
        ON("child") {
            if (!fork()) {
                bump();
                say("child");
                _exit(3);
            }
            wait(NULL);
        }
        /* This child exits while it still shares the address space. */
        ON("failed-spawn") posix_spawn(&child, "/nothing", NULL, NULL, argv, NULL);
        else return 99;
    }
    return 0;
}
