//! A guest that boots at once and is never idle: it scribbles over memory, and echoes its serial port.
//!
//! Every byte that it receives changes what it scribbles, so its history depends on when each arrived.
//! `?` prints a line that tells that history, `%` does so after reading all that a processor can read,
//! `!` floods the port, `#` runs an AVX instruction, and Ctrl-D resets.

use std::sync::Arc;

use retake_machine::{BootImages, Description, Machine};

pub const MEMORY_MIB: u32 = 64;
pub const FLOOD_BYTES: usize = 300_000;
/// Where it scribbles.
pub const SCRIBBLES: usize = 32 << 20;

std::arch::global_asm!(
    ".pushsection .rodata",
    ".globl PARROT_START, PARROT_END",
    "PARROT_START:",
    "    mov esp, 0x800000",
    // Gates for #UD and #GP, in a table at the top of the stack.
    ".macro parrot_gate vector, handler",
    "    lea rax, [rip + \\handler]",
    "    mov [rsp + 16 * \\vector], ax",
    "    mov word ptr [rsp + 16 * \\vector + 2], cs",
    "    mov word ptr [rsp + 16 * \\vector + 4], 0x8e00",
    "    shr eax, 16",
    "    mov [rsp + 16 * \\vector + 6], ax",
    ".endm",
    "    parrot_gate 6, 8f",
    "    parrot_gate 13, 20f",
    "    push rsp",
    "    mov word ptr [rsp - 2], 0xff",
    "    lidt [rsp - 2]",
    // Eight data bits, the receive interrupt, DTR and RTS.
    "    mov dx, 0x3fb; mov al, 3; out dx, al",
    "    mov dl, 0xf9; mov al, 1; out dx, al",
    "    mov dl, 0xfc; mov al, 3; out dx, al",
    "    mov dl, 0xf8; mov al, 0x3e; out dx, al",
    "    mov ebx, 1",
    "2:  mov ecx, 200",
    "3:  imul rbx, rbx, 0x2545f491",
    "    inc rbx",
    "    mov rax, rbx",
    "    shr rax, 42",
    "    add [rax + {scribbles}], ebx",
    "    dec ecx",
    "    jnz 3b",
    "    mov dl, 0xfd; in al, dx",
    "    test al, 1",
    "    jz 2b",
    "    mov dl, 0xf8; in al, dx",
    "    out dx, al",
    "    xor bl, al",
    "    cmp al, 0x3f; je 4f",
    "    cmp al, 0x21; je 6f",
    "    cmp al, 0x23; je 7f",
    "    cmp al, 0x25; je 21f",
    "    cmp al, 4; jne 2b",
    "    mov dx, 0xcf9; mov al, 6; out dx, al",
    "    hlt",
    "4:  mov ecx, 16",
    "5:  rol rbx, 4",
    "    mov al, bl; and al, 15; add al, 0x61; out dx, al",
    "    loop 5b",
    "    mov al, 10; out dx, al",
    "    jmp 2b",
    "6:  mov ecx, {flood}",
    "9:  mov al, cl; and al, 15; add al, 0x41; out dx, al",
    "    loop 9b",
    "    jmp 2b",
    "7:  vzeroupper",
    "    jmp 2b",
    "8:  add qword ptr [rsp], 3",
    "    iretq",
    "20: pop rax",
    "    add qword ptr [rsp], 2",
    "    iretq",
    // For each number: the port, the CMOS byte, and the MSRs and CPUID leaves of both ranges.
    "21: mov esi, 0xffff",
    "22: mov edx, esi; in al, dx; call 23f",
    "    mov eax, esi; out 0x70, al; in al, 0x71; call 23f",
    "    mov ecx, esi; rdmsr; call 23f",
    "    lea ecx, [rsi - 0x40000000]; rdmsr; call 23f",
    "    mov eax, esi; call 24f",
    "    lea eax, [rsi - 0x80000000]; call 24f",
    "    dec esi; jns 22b",
    "    rdtsc; call 23f",
    "    rdrand eax; call 23f",
    "    mov edx, 0x3f8; jmp 4b",
    "24: push rbx; cpuid; add eax, ebx; add eax, ecx; pop rbx",
    "23: imul rbx, rbx, 31; add rbx, rax; add rbx, rdx; ret",
    "PARROT_END:",
    ".popsection",
    scribbles = const SCRIBBLES,
    flood = const FLOOD_BYTES,
);

unsafe extern "C" {
    static PARROT_START: u8;
    static PARROT_END: u8;
}

/// The guest as a bzImage, by the fields of Linux's boot protocol.
pub fn kernel() -> Vec<u8> {
    let (start, end) = (&raw const PARROT_START, &raw const PARROT_END);
    // SAFETY: the two symbols enclose read-only bytes of one section.
    let code = unsafe { std::slice::from_raw_parts(start, end.addr() - start.addr()) };
    let mut image = vec![0; 0x2400];
    let fields: [(usize, &[u8]); 14] = [
        (0x1f1, &[1]),                          // setup_sects
        (0x1f4, &0x200u32.to_le_bytes()),       // syssize
        (0x1fe, &[0x55, 0xaa, 0xeb, 0x6a]),     // boot_flag, jump
        (0x202, b"HdrS"),                       // header
        (0x206, &0x020fu16.to_le_bytes()),      // version
        (0x211, &[1]),                          // loadflags: LOADED_HIGH
        (0x214, &0x10_0000u32.to_le_bytes()),   // code32_start
        (0x22c, &0x7fff_ffffu32.to_le_bytes()), // initrd_addr_max
        (0x230, &0x10_0000u32.to_le_bytes()),   // kernel_alignment
        (0x236, &[1]),                          // xloadflags: XLF_KERNEL_64
        (0x238, &255u32.to_le_bytes()),         // cmdline_size
        (0x258, &0x10_0000u64.to_le_bytes()),   // pref_address
        (0x260, &(40u32 << 20).to_le_bytes()),  // init_size
        (0x600, code),                          // the 64-bit entry point
    ];
    fields.iter().for_each(|(at, bytes)| image[*at..at + bytes.len()].copy_from_slice(bytes));
    image
}

pub fn machine(memory_mib: u32) -> Machine {
    let description = Description { memory_mib, no_reboot: true, ..Description::default() };
    Machine::new(description, Arc::new(BootImages { kernel: kernel(), ..BootImages::default() })).unwrap()
}
