/* A guest that boots at once, echoes its serial port, and otherwise sleeps. It is a bzImage.
 *
 * `[` starts a record, `]` saves it, `!` aborts it, `+` counts, `?` prints the count, `*` floods the port, `~` never
 * returns, and Ctrl-D switches off.
 */
#define COUNT 0x200000
#define STACK 0x300000
#define LOAD  0x100000

.intel_syntax noprefix
.macro field at, size, value; .org \at; \size \value; .endm
.macro send port, value; mov dx, \port; mov al, \value; out dx, al; .endm
.macro stub command; mov eax, \command; mov ecx, 0xdecbdecb; int3; .endm
.macro on key, handler; cmp al, \key; je \handler; .endm

    field 0x1f1, .byte, 1                /* setup_sects */
    field 0x1f4, .long, 0x200            /* syssize */
    field 0x1fe, .long, 0x6aebaa55       /* boot_flag, jump */
    field 0x202, .long, 0x53726448       /* header: HdrS */
    field 0x206, .word, 0x020f           /* version */
    field 0x211, .byte, 1                /* loadflags: LOADED_HIGH */
    field 0x214, .long, LOAD             /* code32_start */
    field 0x22c, .long, 0x7fffffff       /* initrd_addr_max */
    field 0x230, .long, LOAD             /* kernel_alignment */
    field 0x236, .byte, 1                /* xloadflags: XLF_KERNEL_64 */
    field 0x238, .long, 255              /* cmdline_size */
    field 0x258, .long, LOAD             /* pref_address */
    field 0x260, .long, STACK            /* init_size */

.org 0x600
    mov esp, STACK
    /* Every gate, in a table above the stack, only ends the interrupt. */
    mov edi, STACK
1:  lea rax, [rip + interrupt]
    mov [rdi], ax; mov [rdi + 2], cs; mov word ptr [rdi + 4], 0x8e00; shr eax, 16; mov [rdi + 6], ax
    add edi, 16; cmp edi, STACK + 0x400; jne 1b
    push rsp; mov word ptr [rsp - 2], 0x3ff; lidt [rsp - 2]
    /* The first PIC with only IRQ 4, and the UART with its receive interrupt. */
    send 0x20, 0x11; send 0x21, 0x20; send 0x21, 4; send 0x21, 1; send 0x21, 0xef
    send 0x3fb, 3; send 0x3f9, 1; send 0x3fc, 11
    send 0x3f8, 0x3e
idle:
    sti; hlt; cli
next:
    mov dx, 0x3fd; in al, dx; test al, 1; jz idle
    mov dx, 0x3f8; in al, dx; out dx, al
    mov ebx, 1
    on 0x5b, start; on 0x5d, save; on 0x21, abort; on 0x2b, count; on 0x3f, tell; on 0x2a, flood; on 0x7e, spin
    on 4, off
    jmp next
start:
    stub 0; jmp next
save:
    stub 2; jmp next
abort:
    lea rbx, [rip + reason]; stub 3; jmp next
count:
    inc byte ptr [COUNT]; jmp next
tell:
    mov al, [COUNT]; add al, 0x30; out dx, al; jmp next
flood:
    mov ecx, 1200000; mov al, 0x2e
2:  out dx, al; loop 2b
    jmp next
spin:
    jmp spin
off:
    mov dx, 0x604; mov ax, 0x2000; out dx, ax; hlt
interrupt:
    push rax; mov al, 0x20; out 0x20, al; pop rax; iretq
reason:
    .asciz "<b>it's \"over\"</b>\033[2J\377"
.org 0x2400
