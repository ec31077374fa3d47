//! Guests that pose as Linux or Windows, with lies in all that introspection reads from their memory.

use std::ops::ControlFlow::Continue;
use std::path::Path;

use iced_x86::code_asm::*;
use retake_introspect::auto::{BinaryName, Plan, Recorder, Trigger};
use retake_introspect::questions::Questions;
use retake_machine::{Architecture, BootImages, Description, Machine};
use retake_timeline::{Session, Source, Survey};

use crate::code::aarch64::load;
use crate::files::samples::settings;
use crate::guests::x86::{Asm, Guest, LOCAL_APIC, assemble, kernel};
use crate::guests::{VIRT_RAM, aarch64_kernel, put};
use crate::{Random, devices, mutate};

/// The initrd, at the end of RAM.
const DATA: u64 = 0x3f_8000;
const DATA_BYTES: u64 = 0x8000;
/// The same memory appears again from here on.
const KERNEL_HALF: u64 = 0xffff_ff80_0000_0000;
/// The boot's own tables, and copies of its root.
const ROOTS: [u64; 3] = [0x9000, 0x4_0000, 0x4_2000];
const THREAD_SLOT: u64 = 0x5_0000;
const ENTRY_CODE: u64 = 0x5_1000;
const EFER: u32 = 0xc000_0080;
const STAR: u32 = 0xc000_0081;
const LSTAR: u32 = 0xc000_0082;
const GS_BASE: u32 = 0xc000_0101;
const KERNEL_GS_BASE: u32 = 0xc000_0102;
/// The calls that make and end processes, and some with structures among their arguments.
const CALLS: [u64; 20] = [59, 322, 57, 56, 435, 60, 231, 61, 39, 186, 0, 1, 19, 20, 7, 13, 42, 46, 47, 257];
const ARM_CALLS: [u64; 18] = [221, 281, 220, 435, 93, 94, 260, 172, 178, 63, 64, 65, 66, 73, 134, 203, 211, 56];

fn write_msr(guest: &mut Guest, number: u32, value: u64) -> Asm {
    guest.mov(ecx, number)?;
    guest.mov(eax, value as u32)?;
    guest.mov(edx, (value >> 32) as u32)?;
    guest.wrmsr()
}

/// Opens RAM to user mode, and maps it in the kernel's half too.
fn set_up_tables(guest: &mut Guest) -> Asm {
    for root in ROOTS {
        guest.store(root, 0xa007)?;
        guest.store(root + 8 * 511, 0xa007)?;
    }
    [(0xa000, 0xb007), (0xb000, 0x87), (0xb008, 0x20_0087)]
        .into_iter()
        .try_for_each(|(at, entry)| guest.store(at, entry))
}

/// Runs a guest to its end under the recorder that waits for `trigger`, and tells whether that has saved a record.
fn follow(images: BootImages, trigger: &str, whole: Option<&str>) -> bool {
    let architecture = Architecture::of_kernel(&images.kernel).unwrap();
    let description = Description { no_reboot: true, ..devices::describe(architecture, &[]) };
    let mut session = Session::live(Machine::new(description, images.into()).unwrap(), settings());
    let plan = Plan::new(Trigger::Binary(BinaryName::new(trigger).unwrap()), "part.rr".into());
    match whole {
        Some(path) => session.record(Path::new(path)).unwrap(),
        None => Recorder::arm(&mut session, plan, |_, _| ()).unwrap(),
    }
    session.resume();
    session.run().unwrap();
    Path::new("part.rr").exists()
}

/// A pointer into the data, or a number.
fn word(random: &mut Random) -> u64 {
    match random.below(6) {
        0 | 1 => DATA + (random.below(DATA_BYTES) & !7),
        2 => DATA + DATA_BYTES - random.size(64),
        3 => random.number(),
        _ => random.size(100),
    }
}

/// The data of a Linux guest, which starts with the stack of a new program.
fn linux_memory(entry: u64, random: &mut Random) -> Vec<u8> {
    let mut memory: Vec<u8> = (0..DATA_BYTES / 8).flat_map(|_| word(random).to_le_bytes()).collect();
    // An argument, no environment, and the auxiliary vector.
    let stack = [1, DATA + 0x100, 0, 0, 6, 4096, 9, entry, 31, DATA + 0x100, 0, 0];
    put(&mut memory, 0, stack.map(u64::to_le_bytes).as_flattened());
    put(&mut memory, 0x100, b"/bin/it\0panic\0");
    (0..random.size(3)).for_each(|_| mutate::field(&mut memory[..0x110], random));
    memory
}

pub fn linux(random: &mut Random) -> bool {
    let initrd = linux_memory(ENTRY_CODE + 16, random);
    let images = kernel(|guest| {
        set_up_tables(guest)?;
        // JMP R15; the load of the stack pointer by which the slot is found; and a program's entry point.
        let entry = assemble(64, ENTRY_CODE, |asm| {
            asm.jmp(r15)?;
            asm.mov(rsp, qword_ptr(THREAD_SLOT).gs())?;
            asm.db(&[0x90; 8])?;
            asm.jmp(r14)
        });
        for (at, word) in (ENTRY_CODE..).step_by(4).zip(entry.chunks(4)) {
            guest.store(at, word.iter().rfold(0, |value, &byte| value << 8 | u32::from(byte)))?;
        }
        let registers =
            [(EFER, 0x501), (STAR, 0x20_0010 << 32), (LSTAR, KERNEL_HALF + ENTRY_CODE), (KERNEL_GS_BASE, KERNEL_HALF)];
        registers.into_iter().try_for_each(|(number, value)| write_msr(guest, number, value))?;
        (0..10 + random.size(300)).try_for_each(|_| visit_user_mode(guest, random))
    });
    question(BootImages { initrd, ..images }, random)
}

/// Both halves of the addresses map the kernel's image at zero, and its data at [`DATA`].
pub fn linux_on_aarch64(random: &mut Random) -> bool {
    const CODE_PAGES: u64 = 32;
    const IMAGE: u64 = VIRT_RAM + (2 << 20);
    const HEADER_BYTES: u64 = 64;
    const MSR: u32 = 0xd518_0000;
    const ERET: u32 = 0xd69f_03e0;
    let (vectors, tables, data) = (0x1000, CODE_PAGES << 12, (CODE_PAGES + 8) << 12);
    let set = |name: u32, value: u64| [load(9, value), vec![MSR | name | 9]].concat();
    let (ttbr0, ttbr1, tcr, sctlr, vbar, elr, spsr, sp_el0) =
        (0x2000, 0x2020, 0x2040, 0x1000, 0xc000, 0x4020, 0x4000, 0x4100);
    let root = |number: u64| IMAGE + tables + 0x1000 * number;
    let sizes = 0x8019_0019;
    let mut code = [(ttbr0, root(0)), (ttbr1, root(0)), (tcr, sizes), (vbar, KERNEL_HALF + vectors), (sctlr, 1)]
        .map(|(name, value)| set(name, value))
        .concat();
    // A jump over the vectors, which all step past what the program did.
    code.push(0x1400_0000 | (((vectors + 0x800 - HEADER_BYTES) / 4) as u32 - code.len() as u32));
    code.resize(((vectors - HEADER_BYTES) / 4) as usize, 0);
    // MRS X9, ELR_EL1; BR X9
    code.extend([0xd538_4029, 0xd61f_0120].repeat(0x100));
    let entry = HEADER_BYTES + 4 * code.len() as u64;
    for _ in 0..10 + random.size(200) {
        let stack = KERNEL_HALF + DATA + 0x4000 * random.size(3);
        // MOV SP, X9
        code.extend([load(9, stack), vec![0x9100_013f], set(ttbr0, root(random.size(3))), set(spsr, 0)].concat());
        code.extend(set(sp_el0, if random.one_in(8) { word(random) } else { DATA }));
        let is_fresh = random.one_in(8);
        let result = if is_fresh { 0 } else { word(random) };
        let clearing = (1..if is_fresh { 31 } else { 0 }).map(|register| 0xd280_0000 | register);
        let before_return = [load(0, result), clearing.collect(), vec![ERET]].concat();
        let user = HEADER_BYTES + 4 * (code.len() + set(elr, 0).len() + before_return.len()) as u64;
        code.extend([set(elr, user), before_return].concat());
        code.extend((0..6).flat_map(|register| load(register, word(random))));
        let number = if random.one_in(2) { random.pick(&ARM_CALLS) } else { random.below(470) };
        // SVC
        code.extend([load(8, number), vec![0xd400_0001]].concat());
    }
    // PSCI's SYSTEM_OFF
    code.extend([load(0, 0x8400_0008), vec![0xd400_0002]].concat());
    let mut images = aarch64_kernel(&code);
    let image = &mut images.kernel;
    image.resize((data + DATA_BYTES) as usize, 0);
    let (table, page) = (|number| root(number) | 3, |offset: u64| (IMAGE + offset) | 0x403);
    let mut map =
        |number: u64, index: u64, entry: u64| put(image, tables + 0x1000 * number + 8 * index, &entry.to_le_bytes());
    // One table serves four places, among them the one where the boot goes on.
    (0..3).for_each(|number| [0, 1].into_iter().for_each(|index| map(number, index, table(3))));
    (0..2).for_each(|index| map(3, index, table(4)));
    (0..CODE_PAGES).for_each(|index| map(4, index, page(index << 12) | 0xc0));
    (0..DATA_BYTES >> 12).for_each(|index| map(4, (DATA >> 12) % 512 + index, page(data + (index << 12)) | 0x40));
    put(image, data, &linux_memory(entry, random));
    put(image, 16, &(data + DATA_BYTES).to_le_bytes());
    question(images, random)
}

/// Has a Linux guest followed by the recorder, or else recorded whole and asked about.
fn question(images: BootImages, random: &mut Random) -> bool {
    if random.one_in(3) {
        return follow(images, "it", None);
    }
    follow(images, "it", Some("run.rr"));
    let source = Source::open(Path::new("run.rr")).unwrap();
    let from = *source.history().start() + random.size(source.history().end().0);
    let mut questions =
        Questions::new(Survey::new(source, &settings(), Some(from), None).unwrap(), |_, _| Continue(()));
    let mut calls = Vec::new();
    let limit = random.size(1 << 17) as usize;
    questions
        .syscalls(limit, |call| {
            calls.push((call.to_string().len(), serde_json::to_vec(&call).unwrap().len()));
            Continue(())
        })
        .unwrap();
    questions
        .processes(|process| {
            serde_json::to_vec(&process).unwrap();
            Continue(())
        })
        .unwrap();
    !calls.is_empty()
}

/// Some thread returns to user mode, and makes a call.
fn visit_user_mode(guest: &mut Guest, random: &mut Random) -> Asm {
    let [mut user, mut back] = [guest.create_label(), guest.create_label()];
    if random.one_in(3) {
        guest.store(THREAD_SLOT, 0x6_0000 + 0x4000 * random.size(4) as u32)?;
        guest.store(THREAD_SLOT + 4, (KERNEL_HALF >> 32) as u32)?;
    }
    if random.one_in(5) {
        guest.mov(rax, random.pick(&ROOTS))?;
        guest.mov(cr3, rax)?;
    }
    guest.mov(rax, if random.one_in(2) { random.size(8) } else { word(random) })?;
    guest.lea(r14, ptr(user))?;
    guest.mov(rcx, r14)?;
    guest.mov(r11d, 2)?;
    guest.mov(rsp, if random.one_in(8) { word(random) } else { DATA })?;
    if random.one_in(8) {
        // A new program has nothing in its registers, so it is entered as after an interrupt.
        guest.mov(rsp, 0x8000u64)?;
        guest.store(0x1028, 0)?;
        guest.store(0x102c, 0x00cf_f300)?;
        guest.store(0x1034, 0x00af_fb00)?;
        guest.store(0x1040, 0x1000_00ff)?;
        guest.lgdt(ptr(0x1040))?;
        [0x2b, DATA as i32, 2, 0x33, ENTRY_CODE as i32 + 16].into_iter().try_for_each(|value| guest.push(value))?;
        [eax, ebx, ecx, edx, esi, edi, ebp].into_iter().try_for_each(|register| guest.xor(register, register))?;
        guest.iretq()?;
    } else {
        guest.sysretq()?;
    }
    guest.set_label(&mut user)?;
    [rdi, rsi, rdx, r10, r8, r9].into_iter().try_for_each(|register| guest.mov(register, word(random)))?;
    guest.mov(rax, if random.one_in(2) { random.pick(&CALLS) } else { random.below(470) })?;
    guest.lea(r15, ptr(back))?;
    guest.syscall()?;
    guest.set_label(&mut back)?;
    guest.nop()
}

/// A TEB, a PEB, and one PE image that is the program, its library and the kernel.
fn windows_memory() -> Vec<u8> {
    const IMAGE: u64 = 0x1000;
    let mut memory = vec![0; DATA_BYTES as usize];
    let wide = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    #[rustfmt::skip]
    let pointers = [
        (0x30, 0), (0x60, 0x100), (0x110, IMAGE), (0x118, 0x200), (0x120, 0x300), (0x368, 0x500),
        (0x210, 0x400), (0x400, 0x210), (0x430, IMAGE), (0x460, 0x540),
    ];
    pointers.into_iter().for_each(|(at, target)| put(&mut memory, at, &(DATA + target).to_le_bytes()));
    #[rustfmt::skip]
    let numbers = [
        (0x308, 1), (0x360, 18), (0x458, 18), (IMAGE, 0x5a4d), (IMAGE + 0x3c, 0x40), (IMAGE + 0x40, 0x4550),
        (IMAGE + 0x58, 0x20b), (IMAGE + 0x68, 0x800), (IMAGE + 0xc8, 0x100), (IMAGE + 0xcc, 0x100), (IMAGE + 0x118, 2),
        (IMAGE + 0x11c, 0x130), (IMAGE + 0x120, 0x140), (IMAGE + 0x124, 0x150), (IMAGE + 0x130, 0x810),
        (IMAGE + 0x134, 0x820), (IMAGE + 0x140, 0x160), (IMAGE + 0x144, 0x173), (IMAGE + 0x150, 0x1_0000u32),
    ];
    numbers.into_iter().for_each(|(at, value)| put(&mut memory, at, &value.to_le_bytes()));
    put(&mut memory, 0x500, &wide(r"C:\it.exe"));
    put(&mut memory, 0x540, &wide("ntdll.dll"));
    put(&mut memory, IMAGE + 0x160, b"NtTerminateProcess\0KeBugCheckEx\0");
    // The routines let an interrupt in, and return.
    (0x800..0x830).step_by(16).for_each(|at| put(&mut memory, IMAGE + at, b"\xfb\x90\x90\xfa\xc3"));
    memory
}

pub fn windows(random: &mut Random) -> bool {
    let mut initrd = windows_memory();
    // NtTerminateProcess, or KeBugCheckEx.
    let (is_sound, ending) = (random.one_in(4), random.pick(&[DATA + 0x1810, KERNEL_HALF + DATA + 0x1820]));
    if !is_sound {
        mutate::few(random, |random| {
            mutate::field(&mut initrd[random.pick(&[0..0x560, 0x1000..0x1180].each_ref()).clone()], random)
        });
    }
    let images = kernel(|guest| {
        set_up_tables(guest)?;
        guest.on_interrupt(14, |guest| guest.mov(rsp, 0x8000u64).and_then(|()| guest.jmp(r14)))?;
        guest.on_apic_interrupt(0x40, |_| Ok(()))?;
        write_msr(guest, GS_BASE, DATA)?;
        write_msr(guest, LSTAR, KERNEL_HALF + DATA + 0x2000)?;
        for routine in [DATA + 0x1800, KERNEL_HALF + DATA + 0x1800, ending] {
            let mut after = guest.create_label();
            guest.lea(r14, ptr(after))?;
            guest.load(1 << 40)?;
            guest.set_label(&mut after)?;
            guest.store(LOCAL_APIC + 0x300, 0x4_0040)?;
            guest.mov(rcx, u64::MAX)?;
            guest.mov(rax, routine)?;
            guest.call(rax)?;
        }
        Ok(())
    });
    let is_saved = follow(BootImages { initrd, ..images }, "it.exe", None);
    if is_sound {
        let source = Source::open(Path::new("part.rr")).unwrap();
        let mut replay = Session::replay(source.clone(), settings()).unwrap();
        replay.reach(*source.history().end()).unwrap();
        // The kernel gets some time to say its last words.
        let has_ended = replay.machine().place(0).pc == ending || ending > KERNEL_HALF;
        assert!(has_ended, "the record ends at {:#x}", replay.machine().place(0).pc);
    }
    is_saved
}
