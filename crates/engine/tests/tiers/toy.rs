//! A made-up processor for which any bytes are a program, so that random memory exercises every micro-op.
//!
//! Its page tables, one for each view of the TLB, are in RAM, where the program can overwrite them, as it can its own code.

use retake_engine::uop::{Address, AluOp, JumpKind, Op, Operand, Reg, Size, UnaryOp, VectorReg};
use retake_engine::{
    Access, BlockBuilder, Condition, Core, Decoded, Flags, Function, Guest, GuestMemory, Mapping, Mode, PAGE_SIZE,
    Privilege, TableSpan, Trap, View,
};

/// Not a power of two, so that instructions straddle pages.
pub const INSTRUCTION_BYTES: u64 = 12;
pub const TABLES: [u64; 2] = [0, PAGE_SIZE as u64];
pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 2;
const ACCESSED: u8 = 4;
const DIRTY: u8 = 8;

/// Registers that any op may write. Every other one has a host register, and some may borrow one.
pub const DATA: std::ops::Range<u8> = 3..11;
/// Registers that only move in small steps, so that they keep pointing at memory.
pub const POINTERS: std::ops::Range<u8> = 11..17;
/// Is never in a host register, so a function may change it.
const SPARE: Reg = Reg(10);
const STACK: Reg = Reg(POINTERS.start);

pub struct Toy<'a> {
    pub core: &'a mut Core,
    /// Sums up every access to a device, with the step at which it came.
    pub device: &'a mut u64,
}

#[derive(Clone, Copy)]
pub enum Routine {
    Scramble(Reg),
    Fill(Reg),
    Jump(i32),
    SwitchPrivilege,
    SwitchView,
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    fn byte(&mut self) -> u8 {
        let (byte, rest) = self.0.split_first().expect("a field is left");
        self.0 = rest;
        *byte
    }

    fn from(&mut self, registers: std::ops::Range<u8>) -> Reg {
        Reg(registers.start + self.byte() % registers.len() as u8)
    }

    fn dst(&mut self) -> Reg {
        self.from(DATA)
    }

    fn src(&mut self) -> Reg {
        self.from(DATA.start..POINTERS.end)
    }

    fn size(&mut self) -> Size {
        self.pick(&Size::ALL)
    }

    fn wide(&mut self) -> Size {
        self.pick(&[Size::B4, Size::B8])
    }

    fn operand(&mut self) -> Operand {
        match self.byte() {
            value @ 0..40 => Operand::Imm(i32::from(value) - 4),
            value @ 40..70 => Operand::Imm(i32::from(value).wrapping_mul(0x3779_b9a1)),
            value => Operand::Reg(Reg(DATA.start + value % (POINTERS.end - DATA.start))),
        }
    }

    fn condition(&mut self) -> Condition {
        Condition::from_number(self.byte())
    }

    fn address(&mut self) -> Address {
        let (form, displacement) = (self.byte(), i32::from(self.byte() as i8));
        let plain = Address::at(self.from(POINTERS), displacement, Size::B8);
        match form % 32 {
            0 => Address { base: Reg::PAGE, displacement: displacement * 40, ..plain },
            1..4 => Address { index: Reg(DATA.start + form / 32), scale: form % 4, width: Size::B2, ..plain },
            4 => Address { index: Reg(DATA.start + form / 32), scale: form / 64, ..plain },
            5 => Address { index: Reg(POINTERS.start + form / 64), ..plain },
            6 => Address { width: Size::B4, ..plain },
            7..16 => Address { base: STACK, ..plain },
            _ => plain,
        }
    }

    fn alu(&mut self, dst: Reg, a: Reg) -> Op {
        use AluOp::*;
        let op = self.pick(&[
            Add,
            Add,
            Sub,
            Sub,
            And,
            Or,
            Xor,
            AddWithCarry,
            SubWithBorrow,
            Mul,
            ShiftLeft,
            ShiftRight,
            ShiftRightSigned,
            RotateLeft,
            RotateRight,
        ]);
        let (size, b) = (self.size().max(if op == Mul { Size::B2 } else { Size::B1 }), self.operand());
        Op::Alu { op, size, dst, a, b, set_flags: self.byte() > 50 }
    }

    fn unary(&mut self, dst: Reg) -> Op {
        let op =
            self.pick(&[UnaryOp::Negate, UnaryOp::Not, UnaryOp::Increment, UnaryOp::Decrement, UnaryOp::SwapBytes]);
        Op::Unary { op, size: if op == UnaryOp::SwapBytes { self.wide() } else { self.size() }, dst }
    }

    /// Mostly near, and sometimes in another page.
    fn target(&mut self, offset: u16) -> i32 {
        let (distance, far) = (i32::from(self.byte() as i8), self.byte() > 220);
        i32::from(offset) + INSTRUCTION_BYTES as i32 * if far { distance * 5 } else { distance / 8 }
    }
}

fn move_pointer(pointer: Reg, by: i32) -> Op {
    Op::LoadAddress { dst: pointer, address: Address::at(pointer, by, Size::B8), size: Size::B8 }
}

fn lower(mut f: Fields, block: &mut BlockBuilder<Routine>) {
    let (offset, temp) = (block.offset(), Reg::TEMP);
    let pop =
        |dst| Op::Load { dst, address: Address::at(STACK, 0, Size::B8), from: Size::B8, signed: false, size: Size::B8 };
    let push = |src: Reg| Op::Store { address: Address::at(STACK, -8, Size::B8), src: src.into(), size: Size::B8 };
    let place =
        |offset| Op::LoadAddress { dst: temp, address: Address::at(Reg::PAGE, offset, Size::B8), size: Size::B8 };
    let next = i32::from(offset) + INSTRUCTION_BYTES as i32;
    let (kind, dst) = (f.byte(), f.dst());
    let ops = match kind {
        0..21 => vec![f.alu(dst, dst)],
        21..24 => {
            let size = f.wide();
            let count = 1 + f.byte() % (size.bits() as u8 - 1);
            vec![Op::DoubleShift { left: f.byte() > 127, size, dst, fill: f.src(), count }]
        }
        24..26 => vec![Op::ReadFlags { dst }],
        26 => {
            let b = Operand::Imm(Flags::ALL.bits().into());
            vec![
                Op::Alu { op: AluOp::And, size: Size::B4, dst, a: dst, b, set_flags: false },
                Op::WriteFlags { src: dst },
            ]
        }
        27 => vec![Op::ReadSteps { dst }],
        28 => {
            let copy = |dst, src: Reg| Op::Move { dst, src: src.into(), size: Size::B8 };
            vec![copy(temp, f.src()), Op::Function { number: 0, argument: f.byte().into() }, copy(dst, temp)]
        }
        29 => {
            block.push(Op::Alu {
                op: AluOp::And,
                size: Size::B8,
                dst: temp,
                a: f.src(),
                b: Operand::Imm(1),
                set_flags: false,
            });
            block.call_if_set(temp, Routine::Scramble(dst));
            vec![f.unary(dst)]
        }
        30..32 => vec![Op::Quotient { signed: f.byte() > 127, size: f.wide(), dst, a: f.src(), b: f.src() }],
        32..34 => vec![Op::CountLeadingZeros { size: f.wide(), dst, src: f.src() }],
        34..36 => vec![Op::ReplaceFlagsIfZero { test: dst, flags: f.pick(&[Flags::ZERO, Flags::CARRY, Flags::ALL]) }],
        36..39 => {
            let (size, bit) = (f.wide(), f.byte());
            let bit = (bit < 128).then_some(bit % 64);
            vec![Op::BranchOnBits { a: f.src(), size, bit, if_zero: f.byte() > 127, offset: f.target(offset) }]
        }
        39 => vec![Op::Store { address: Address { as_user: true, ..f.address() }, src: f.operand(), size: f.size() }],
        40..50 => {
            let a = f.src();
            vec![f.alu(dst, a)]
        }
        50..64 => vec![f.unary(dst)],
        64..74 => vec![Op::Compare { size: f.size(), a: f.src(), b: f.operand() }],
        74..80 => vec![Op::Test { size: f.size(), a: f.src(), b: f.operand() }],
        80..85 => vec![Op::TestBit { size: f.size().max(Size::B2), a: f.src(), bit: f.operand() }],
        85..88 => vec![Op::FindBit { highest: f.byte() > 127, size: f.size().max(Size::B2), dst, src: f.src() }],
        88..91 => vec![Op::WideMul {
            signed: f.byte() > 127,
            size: f.wide(),
            low: dst,
            high: f.dst(),
            by: f.src(),
            set_flags: kind > 88,
        }],
        91..94 => vec![Op::Divide { signed: f.byte() > 127, size: f.wide(), low: dst, high: f.dst(), by: f.src() }],
        94..102 => vec![Op::SetIf { condition: f.condition(), dst }],
        102..110 => vec![Op::MoveIf { condition: f.condition(), size: f.size().max(Size::B2), dst, src: f.src() }],
        110..120 => vec![Op::Move { dst, src: f.operand(), size: f.size() }],
        120..123 => vec![Op::Const { dst, value: u64::from(f.byte()).wrapping_neg().rotate_left(f.byte().into()) }],
        123..128 => {
            let (from, to) = (f.size(), f.size());
            vec![Op::Extend { dst, src: f.src(), from: from.min(to), signed: f.byte() > 127, size: from.max(to) }]
        }
        128..130 => vec![Op::SetSecondByte { dst, src: f.src() }],
        130..135 => vec![Op::LoadAddress { dst, address: f.address(), size: f.size().max(Size::B2) }],
        135..155 => {
            let (from, to, signed) = (f.size(), f.size(), f.byte() > 127);
            vec![Op::Load { dst, address: f.address(), from: from.min(to), signed, size: from.max(to) }]
        }
        155..162 => {
            let load = Op::Load { dst: temp, address: f.address(), from: f.size(), signed: false, size: Size::B8 };
            vec![load, Op::Compare { size: f.size(), a: temp, b: f.operand() }]
        }
        162..177 => vec![Op::Store { address: f.address(), src: f.operand(), size: f.size() }],
        177..189 => {
            let (address, size) = (f.address(), f.size());
            let change = if kind < 186 { f.alu(temp, temp) } else { f.unary(temp) };
            vec![Op::LoadForUpdate { dst: temp, address, size }, change, Op::StoreBack { src: temp, size }]
        }
        189..195 => vec![push(f.src()), move_pointer(STACK, -8)],
        195..201 => vec![pop(dst), move_pointer(STACK, 8)],
        201..204 => vec![move_pointer(f.from(POINTERS), (f.byte() as i8).into())],
        204..207 => {
            let (pointer, op, b) = (f.from(POINTERS), f.pick(&[AluOp::Add, AluOp::Sub]), Operand::Imm(f.byte().into()));
            vec![Op::Alu { op, size: Size::B8, dst: pointer, a: pointer, b, set_flags: true }]
        }
        207 => vec![Op::Move { dst: f.from(POINTERS), src: f.from(POINTERS).into(), size: Size::B8 }],
        208 => vec![Op::TrapIfBelow { a: f.src(), b: f.src(), code: 0 }],
        209..213 => {
            let (vector, address, bytes, aligned) =
                (VectorReg(dst.0 % 2), f.address(), f.pick(&[4, 8, 16]), f.byte() > 200);
            vec![match kind % 2 {
                0 => Op::VectorLoad { dst: vector, address, bytes, aligned },
                _ => Op::VectorStore { address, src: vector, bytes, aligned },
            }]
        }
        // A short loop.
        213..219 => vec![Op::Branch {
            condition: f.condition(),
            offset: next - INSTRUCTION_BYTES as i32 * i32::from(f.byte() % 12),
        }],
        219..240 => vec![Op::Branch { condition: f.condition(), offset: f.target(offset) }],
        240..242 => vec![Op::Jump { offset: f.target(offset), kind: JumpKind::Plain }],
        242..245 => {
            let call = Op::Jump { offset: f.target(offset), kind: JumpKind::Call };
            vec![place(next), push(temp), move_pointer(STACK, -8), call]
        }
        245..247 => {
            let call = Op::JumpTo { target: temp, kind: JumpKind::Call };
            vec![place(next), push(temp), move_pointer(STACK, -8), place(f.target(offset)), call]
        }
        247..250 => vec![pop(temp), move_pointer(STACK, 8), Op::JumpTo { target: temp, kind: JumpKind::Return }],
        250 => vec![place(f.target(offset)), Op::JumpTo { target: temp, kind: JumpKind::Plain }],
        251 => return block.call(Routine::Scramble(dst)),
        252 => return block.call(Routine::SwitchView),
        253 => return block.call(Routine::Fill(f.from(POINTERS))),
        254 => return block.call(Routine::Jump(f.target(0))),
        255 => return block.call(Routine::SwitchPrivilege),
    };
    ops.into_iter().for_each(|op| block.push(op));
}

impl Guest for Toy<'_> {
    type Call = Routine;
    type Fault = Option<Trap>;

    const HOT_REGISTERS: &'static [Reg] = &[
        Reg(3),
        Reg(5),
        Reg(7),
        Reg(9),
        Reg(11),
        Reg(13),
        Reg(15),
        Reg(17),
        Reg(18),
        Reg(19),
        Reg(4),
        Reg(6),
        Reg(12),
        Reg(14),
    ];
    const MAX_INSTRUCTION_BYTES: usize = INSTRUCTION_BYTES as usize;

    fn core(&mut self) -> &mut Core {
        self.core
    }

    fn decode(&self, _: Mode, bytes: &[u8], block: &mut BlockBuilder<Routine>) -> Decoded {
        if bytes.len() < Self::MAX_INSTRUCTION_BYTES {
            return Decoded::Truncated;
        }
        lower(Fields(bytes), block);
        Decoded::Instruction { length: INSTRUCTION_BYTES as u8 }
    }

    fn walk(&mut self, address: u64, access: Access, privilege: Privilege) -> Result<Mapping, Self::Fault> {
        let table = TABLES[self.core.view() as usize];
        let at = table + address / PAGE_SIZE as u64 * 8;
        if at >= table + PAGE_SIZE as u64 {
            return Err(None);
        }
        let entry = self.core.read_table_entry(at, 8, TableSpan::Range { start: 0, shift: 12 });
        let may_write = entry & WRITABLE != 0 || privilege == Privilege::Kernel;
        if entry & PRESENT == 0 || (access == Access::Write && !may_write) {
            return Err(None);
        }
        let bits = if access == Access::Write { ACCESSED | DIRTY } else { ACCESSED };
        self.core.set_table_bits(at, bits);
        let writable = may_write && (entry as u8 | bits) & DIRTY != 0;
        Ok(Mapping { physical: entry & 0x1f000 | (address % PAGE_SIZE as u64), writable })
    }

    fn read_device(&mut self, address: u64, bytes: usize) -> u64 {
        self.write_device(address, bytes, 0);
        *self.device
    }

    fn write_device(&mut self, address: u64, bytes: usize, value: u64) {
        *self.device = (*self.device ^ address ^ value ^ self.core.steps()).wrapping_mul(31).wrapping_add(bytes as u64);
        self.core.stop();
    }

    fn call(&mut self, routine: &Routine) -> Result<(), Self::Fault> {
        let (steps, pc, registers) = (self.core.steps(), self.core.pc, self.core.registers_mut());
        match *routine {
            Routine::Scramble(reg) => {
                let overflow = registers.flags().contains(Flags::OVERFLOW);
                registers[reg] ^= steps.wrapping_mul(pc) << u8::from(overflow);
                registers.set_flags(Flags::of_result(registers[reg], Size::B2));
            }
            Routine::Fill(pointer) => {
                let address = registers[pointer];
                self.write(address, &[steps as u8; 40])?;
            }
            Routine::Jump(distance) => self.core.jump(self.core.pc.wrapping_add_signed(distance.into()) % (1 << 32)),
            Routine::SwitchView => {
                self.core.set_view(if self.core.view() == View::First { View::Second } else { View::First })
            }
            Routine::SwitchPrivilege => {
                let mode = self.core.mode();
                let privilege = if mode.privilege == Privilege::User { Privilege::Kernel } else { Privilege::User };
                self.core.set_mode(Mode { privilege, narrow: pc % 8 == 0, ..mode });
            }
        }
        Ok(())
    }

    fn function(_: u16) -> Function<Self> {
        extern "C" fn mix(toy: &mut Toy, argument: u32, value: u64) -> u64 {
            let spare = &mut toy.core.registers_mut()[SPARE];
            std::mem::replace(spare, spare.rotate_left(argument) ^ value)
        }
        mix
    }

    fn trap(&mut self, trap: Trap) -> Self::Fault {
        Some(trap)
    }
}
