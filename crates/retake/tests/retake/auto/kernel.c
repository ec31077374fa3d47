/* A kernel that is recorded by its stubs. With ABORT, it gives up instead of saving. */
#include "retake.h"

static void say(const char *text) {
    for (; *text; text++) __asm__ __volatile__("outb %0, %1" : : "a"(*text), "d"((short)0x3f8));
}

void run(void) {
    say("<before>");
    retake_start();
    say("<dropped>");
    retake_start();
    say("<inside>");
    retake_stop();
    say("<after>");
#ifdef ABORT
    retake_abort("ring 0 gave up");
#endif
    retake_save();
    for (;;) continue;
}

/* This section comes first. */
__asm__(".pushsection .init, \"ax\"; .globl _start; _start: mov $0x800000, %esp; call run; .popsection");
