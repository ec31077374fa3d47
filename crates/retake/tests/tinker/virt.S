/* An arm64 Image, which must be loaded at the address that it is linked for. */
    .section .start, "ax"
    .globl start, vectors
    b start
    .long 0
    .quad 0, 0x200000, 0, 0, 0, 0
    .ascii "ARM\x64\0\0\0\0"

start:
    mov x0, 3 << 20
    msr cpacr_el1, x0
    mrs x19, mpidr_el1
    and x19, x19, 0xff
    ldr x0, =stacks + 0x4000
    add x0, x0, x19, lsl 14
    mov sp, x0
    cbnz x19, 2f
    ldr x0, =bss_start
    ldr x1, =bss_words
1:  stp xzr, xzr, [x0], 16
    subs x1, x1, 4
    b.gt 1b
    bl main
2:  bl set_up_processor
    bl help

    .macro each operation
    \operation x0, x1, [sp]
    \operation x2, x3, [sp, 16]
    \operation x4, x5, [sp, 32]
    \operation x6, x7, [sp, 48]
    \operation x8, x9, [sp, 64]
    \operation x10, x11, [sp, 80]
    \operation x12, x13, [sp, 96]
    \operation x14, x15, [sp, 112]
    \operation x16, x17, [sp, 128]
    \operation x18, x30, [sp, 144]
    .endm

    .macro handler function
    .balign 0x80
    sub sp, sp, 160
    each stp
    bl \function
    each ldp
    add sp, sp, 160
    eret
    .endm

    .ltorg
    .balign 0x800
vectors:
    .skip 0x200
    handler on_exception
    handler on_interrupt

    .bss
    .balign 16
stacks:
    .skip 8 * 0x4000
