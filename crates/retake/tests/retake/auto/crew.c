/* Three threads take turns at `work`. One more waits for ever, and the first dies at the end. */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "retake.h"

extern int shelf[];
int table[8192] = {[4096] = 77};
char zeros[1 << 16], received[8];
int total, ends[2];
__thread long own = -1;
pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

void work(long number) {
    pthread_mutex_lock(&lock);
    total += number;
    pthread_mutex_unlock(&lock);
}

void *worker(void *number) {
    own = 100 * (long)number;
    for (int round = 0; round < 2; round++) {
        work((long)number);
        usleep(1000);
    }
    return NULL;
}

void *sleeper(void *unused) {
    own = 55;
    (void)!read(ends[0], received, sizeof received);
    pause();
    return unused;
}

int main(int argc, char **argv) {
    pthread_t threads[4];
    char *heap = malloc(1 << 20);
    if (argc > 1) retake_start();
    (void)!pipe(ends);
    pthread_create(&threads[0], NULL, sleeper, NULL);
    usleep(20000);
    for (long number = 1; number <= 3; number++) pthread_create(&threads[number], NULL, worker, (void *)number);
    for (int number = 1; number <= 3; number++) pthread_join(threads[number], NULL);
    (void)!write(ends[1], "message", 8);
    usleep(20000);
    if (argc > 1) retake_save();
    return *(volatile int *)8 + heap[0] + shelf[0] + !argv;
}
