// An arm64 Image that stores a number, prints a line and powers off.
    b start
    .word 0
    .quad 0x80000, 0x10000, 0, 0, 0, 0
    .ascii "ARM\x64"
    .word 0
start:
    mov x1, #0x40800000
    mov x2, #42
    str x2, [x1]
    mov x3, #0x09000000
    adr x4, line
1:  ldrb w5, [x4], #1
    cbz w5, 2f
    str w5, [x3]
    b 1b
2:  ldr x0, =0x84000008
    hvc #0
line:
    .asciz "stored\n"
