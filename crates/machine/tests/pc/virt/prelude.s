// The start of each small guest: an Image's header, and what the guests share. x19 keeps the device tree's address.
    .equ GICD, 0x8000000
    .equ GICC, 0x8010000
    .equ UART, 0x9000000
    .equ CPU_OFF, 0x84000002
    .equ CPU_ON, 0xc4000003
    .equ AFFINITY_INFO, 0xc4000004
    .equ SYSTEM_OFF, 0x84000008
    .equ SYSTEM_RESET, 0x84000009

    .macro store address, value
    ldr x9, =\address
    ldr w10, =\value
    str w10, [x9]
    .endm

    .macro load address
    ldr x9, =\address
    ldr w0, [x9]
    .endm

    // Sends the four bytes of w0.
    .macro print
    ldr x9, =UART
    .rept 4
    strb w0, [x9]
    ror w0, w0, 8
    .endr
    .endm

    .macro psci function
    ldr x0, =\function
    hvc 0
    .endm

    .macro enable id
    store GICD, 1
    store GICD + 0x100 + \id / 32 * 4, 1 << (\id % 32)
    store GICC + 4, 0xff
    store GICC, 1
    .endm

    // Waits for an interrupt, and leaves its name in w0.
    .macro acknowledge
    wfi
    load GICC + 0xc
    .endm

header:
    mov x19, x0
    b start
    .quad 0, 0x10000, 0, 0, 0, 0
    .ascii "ARM\x64\0\0\0\0"
start:
