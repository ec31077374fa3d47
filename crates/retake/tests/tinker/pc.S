/* In 64 bits this is a bzImage, and in 32 a BIOS that copies itself to RAM. Either runs at 1 MiB. */
#define CR4_BITS 0x610 /* Large pages and SSE */
#ifdef __x86_64__
#define STORED 0x100000
    .section .header, "a"
    .org 0x1f1
    .byte 1
    .org 0x1f4
    .long paragraphs
    .org 0x1fe
    .byte 0x55, 0xaa, 0xeb, 0x6a
    .ascii "HdrS\x0f\x02"
    .org 0x211
    .byte 1
    .org 0x22c
    .long 0x7fffffff
    .org 0x236
    .short 1
    .long 2047
    .org 0x260
    .long 0x200000
    .org 0x400
#else
#define STORED 0xffff0000
    .section .reset, "ax"
    .code16
    /* A jump to offset 0 of the segment. */
    .byte 0xe9, 0x0d, 0
    .org 16
#endif

    .section .start, "ax"
    .globl real_mode, real_mode_end
    .code16
real_mode:
    lgdtl %cs:gdtr - real_mode
    mov $0x11, %eax
    mov %eax, %cr0
    ljmpl $0x08, $protected_mode - real_mode + STORED
gdtr:
    .short 31
    .long gdt - real_mode + STORED
real_mode_end:

    .balign 8
gdt:
    .quad 0, 0x00cf9b000000ffff
#ifdef __x86_64__
    .quad 0x00af9b000000ffff
#else
    .quad 0x00cf9b000000ffff
#endif
    .quad 0x00cf93000000ffff

    .code32
protected_mode:
    mov $0x18, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
#ifdef __x86_64__
    mov $CR4_BITS | 0x20, %eax
    mov %eax, %cr4
    mov $page_root, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx
    rdmsr
    bts $8, %eax
    wrmsr
    mov $0x80000011, %eax
    mov %eax, %cr0
    ljmp $0x10, $start

    /* Linux's 64-bit entry point. */
    .org 0x200
    .code64
#else
    cmpb $0, 0xfee00023
    jne 1f
    mov $STORED, %esi
    mov $real_mode, %edi
    mov $0x4000, %ecx
    rep movsl
1:  ljmp $0x10, $start
#endif

start:
#ifdef __x86_64__
    mov $CR4_BITS | 0x20, %eax
    mov %rax, %cr4
#else
    mov $CR4_BITS, %eax
    mov %eax, %cr4
#endif
    /* The stacks are below 640 KiB, by APIC ID. */
    mov $1, %eax
    cpuid
    shr $24, %ebx
    imul $0x4000, %ebx, %esp
    add $0x40000, %esp
    test %ebx, %ebx
    jnz 1f
    mov $bss_start, %edi
    mov $bss_words, %ecx
    xor %eax, %eax
    rep stosl
    call main
1:  call set_up_processor
    call help
