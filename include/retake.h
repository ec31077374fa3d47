/*
 * Start and stop a retake recording from inside the guest. See docs/auto-record.md.
 *
 * For GCC and Clang, in user or kernel code, 32 or 64-bit, on any system. With no recorder armed, each of these is an
 * ordinary breakpoint instruction.
 */
#ifndef RETAKE_H
#define RETAKE_H

#define RETAKE_STUB_MAGIC 0xDECBDECBu

enum retake_command { RETAKE_START, RETAKE_STOP, RETAKE_SAVE, RETAKE_ABORT };

static __inline__ __attribute__((always_inline)) void retake_stub(enum retake_command command, const void *argument)
{
#if defined(__x86_64__) || defined(__i386__)
    __asm__ __volatile__("int3" : : "a"(command), "b"(argument), "c"(RETAKE_STUB_MAGIC) : "memory");
#elif defined(__aarch64__)
    register unsigned long x0 __asm__("x0") = command, x2 __asm__("x2") = RETAKE_STUB_MAGIC;
    register const void *x1 __asm__("x1") = argument;
    __asm__ __volatile__("brk #0xdecb" : : "r"(x0), "r"(x1), "r"(x2) : "memory");
#else
#error "retake has no stub for this architecture"
#endif
}

/* Starts a record. One that was started before is dropped. */
#define retake_start() retake_stub(RETAKE_START, (const void *)1)

#define retake_stop() retake_stub(RETAKE_STOP, (const void *)0)

/* Saves the record, and ends the recorder's work. */
#define retake_save() retake_stub(RETAKE_SAVE, (const void *)1)

/* Drops the record, and ends the recorder's work. The reason may be null. */
static __inline__ void retake_abort(const char *reason)
{
    /* The recorder sees only pages that are in memory, and reading them brings them in. */
    const volatile char *next = reason;
    while (next && *next)
        next++;
    retake_stub(RETAKE_ABORT, reason);
}

#endif
