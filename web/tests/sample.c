/* Something to record: it decodes a secret, starts children, fails a call, and prints what a page must not obey. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

volatile char secret[16] __attribute__((aligned(16)));

__attribute__((noinline)) void decode(void) {
    for (int index = 0; index < 9; index++) secret[index] = "RVNSEGHRI"[index] ^ 0x21;
}

int main(int count, char **words) {
    int status;
    setvbuf(stdout, NULL, _IONBF, 0);
    printf("before %s\n", count > 1 ? words[1] : "");
    decode();
    open("/<img src=x onerror=alert(1)>\xe2\x80\xae.txt", O_RDONLY);
    open("/not\xff" "utf8", O_RDONLY);
    if (fork() == 0) execlp("uname", "uname", "-s", NULL);
    wait(&status);
    if (fork() == 0) *(volatile int *)8 = 0;
    wait(&status);
    for (int index = 0; index < 3000; index++) getppid();
    printf("<script>alert(2)</script>\x1b]0;title\a\x1b]8;;javascript:alert(3)\alink\x1b]8;;\a\n");
    dprintf(open("/dev/tty1", O_WRONLY), "\x1b[41m\x1b[2J");
    printf("after\n");
    usleep(20000);
    return 3;
}
