# Firmware that is hard to debug. It goes from reset through 16, 32 and 64-bit code, and then runs rounds of
# a fault, self-modifying code, a REP, a trap and a halt, under a timer that breaks in every hundred steps or so.
# Other processors run the same rounds. The first one then counts to COUNT, and resets the machine.

	.set ROM, 0xf0000
	.set ROUNDS, 12
	.set COUNT, 30000000
	.set APIC, 0xfee00000
	.set IDT, 0x8000
	.globl start16, source, target, patched, latest
	.set patched, 0x9000
	.set source, 0xa000
	.set target, 0xb000
	.set latest, 0xc000

	.macro gate vector, handler
	mov $\handler, %eax
	mov %ax, IDT + 16 * \vector
	movl $0x8e000018, IDT + 16 * \vector + 2
	shr $16, %eax
	mov %ax, IDT + 16 * \vector + 6
	.endm

	.code16
start16:
	mov $0x1616, %ax
in16:	lgdtl %cs:gdtr - start16
	mov $0x11, %eax
	mov %eax, %cr0
	ljmpl $8, $in32

	.code32
in32:	mov $0x10, %eax
	mov %eax, %ds
	mov %eax, %es
	mov %eax, %ss
	movl $0x2003, 0x1000
	movl $0x3003, 0x2000
	movl $0x4003, 0x2000 + 8 * 3
	movl $0x83, 0x3000
	movl $APIC + 0x83, 0x4000 + 8 * 0x1f7
	mov $0x1000, %eax
	mov %eax, %cr3
	mov $0x220, %eax	# PAE, OSFXSR
	mov %eax, %cr4
	mov $0xc0000080, %ecx
	mov $0x100, %eax
	xor %edx, %edx
	wrmsr
	mov $0x80000011, %eax
	mov %eax, %cr0
	ljmp $0x18, $in64

	.code64
in64:	mov $APIC, %ebp
	mov 0x20(%rbp), %r15d
	shr $12, %r15d
	lea 0x20000(%r15), %esp
	mov $0xc0000100, %ecx	# FS_BASE
	mov $0x12345000, %eax
	wrmsr
	movq %rax, %xmm9
	fninit
	fldpi
	gate 3, on_trap
	gate 7, on_fault
	gate 32, on_timer
	lidt idtr
	movl $0xc300b0, patched	# mov $0, %al; ret
	movl $0x1ff, 0xf0(%rbp)
	test %r15d, %r15d
	jnz 1f
	movl $0xc4500, 0x300(%rbp)	# INIT and start-up to all the others
	movl $0xc4600 + ROM / 4096, 0x300(%rbp)
1:	movl $0xb, 0x3e0(%rbp)
	movl $0x20020, 0x320(%rbp)
	movl $97, 0x380(%rbp)
	sti

round:	inc %r12
	mov %cr0, %rax
	or $8, %al	# TS
	mov %rax, %cr0
faults:	fnop
	mov %r12b, patched + 1
	call patched
	mov %al, source + 100
	mov $source, %esi
	mov $target, %edi
	mov $150, %ecx
copies:	rep movsb
traps:	int3
stores:	mov %r12, latest
loads:	mov latest, %rax
	hlt
	mov $1000, %ecx
spins:	loop spins
	cmp $ROUNDS, %r12
	jb round

	cli
	test %r15d, %r15d
	jz counts
	hlt
counts:	inc %r13
	cmp $COUNT, %r13
	jb counts
resets:	mov $0xcf9, %dx
	mov $6, %al
	out %al, %dx

on_timer:
	inc %r14
	movl $0, 0xb0(%rbp)
	iretq
on_fault:
	clts
on_trap:
	iretq

gdt:	.quad 0, 0x00cf9b000000ffff, 0x00cf93000000ffff, 0x00af9b000000ffff
gdtr:	.word 31
	.long gdt
idtr:	.word 0xfff
	.quad IDT

	.org 0xfff0
	.code16
	ljmp $ROM / 16, $0
	.org 0x10000
