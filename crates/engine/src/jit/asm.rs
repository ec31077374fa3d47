//! An encoder for the few x86-64 instructions that the JIT emits. Places in the code are offsets into the arena.

use crate::flags::Condition;
use crate::uop::Size;

/// A host register, by its number. In SSE instructions the same numbers name the XMM registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Host(pub u8);

pub(super) const RAX: Host = Host(0);
pub(super) const RCX: Host = Host(1);
pub(super) const RDX: Host = Host(2);
pub(super) const RBX: Host = Host(3);
pub(super) const RSP: Host = Host(4);
pub(super) const RBP: Host = Host(5);
pub(super) const RSI: Host = Host(6);
pub(super) const RDI: Host = Host(7);

/// A register or memory operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rm {
    Reg(Host),
    /// The index comes with its scale, as a shift.
    Mem {
        base: Option<Host>,
        index: Option<(Host, u8)>,
        displacement: i32,
    },
}

impl From<Host> for Rm {
    fn from(host: Host) -> Rm {
        Rm::Reg(host)
    }
}

impl Rm {
    pub const fn at(base: Host, displacement: i32) -> Rm {
        Rm::Mem { base: Some(base), index: None, displacement }
    }

    pub const fn indexed(base: Host, index: Host, scale: u8, displacement: i32) -> Rm {
        Rm::Mem { base: Some(base), index: Some((index, scale)), displacement }
    }
}

/// REX's bits R, X and B.
#[inline]
fn high_bits(reg: u8, rm: Rm) -> u8 {
    let (base, index) = match rm {
        Rm::Reg(host) => (host.0, 0),
        Rm::Mem { base, index, .. } => (base.map_or(0, |base| base.0), index.map_or(0, |(index, _)| index.0)),
    };
    (reg >> 3) << 2 | (index >> 3) << 1 | base >> 3
}

/// The eight classic two-operand instructions, by their opcode extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arith {
    Add,
    Or,
    Adc,
    Sbb,
    And,
    Sub,
    Xor,
    Cmp,
}

#[derive(Clone, Copy)]
pub(super) enum Shift {
    Rol = 0,
    Ror = 1,
    Shl = 4,
    Shr = 5,
    Sar = 7,
}

#[derive(Clone, Copy)]
pub(super) enum Unary {
    Inc = 0,
    Dec = 1,
    Not = 2,
    Neg = 3,
    Mul = 4,
    Imul = 5,
    Div = 6,
    Idiv = 7,
}

/// The place of a jump's 32-bit distance, which can be pointed elsewhere later.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Patch(pub u32);

pub(super) struct Asm<'a> {
    pub code: &'a mut [u8],
    pub at: u32,
    /// The group whose pointer is in RCX. Whatever names that register, or calls, forgets it.
    pub group_in_rcx: Option<u8>,
}

impl Asm<'_> {
    #[inline]
    pub fn bytes<const N: usize>(&mut self, bytes: [u8; N]) {
        self.code[self.at as usize..][..N].copy_from_slice(&bytes);
        self.at += N as u32;
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.bytes([byte]);
    }

    fn immediate(&mut self, size: Size, value: i32) {
        match size {
            Size::B1 => self.byte(value as u8),
            Size::B2 => self.bytes((value as u16).to_le_bytes()),
            _ => self.bytes(value.to_le_bytes()),
        }
    }

    /// Emits REX, the opcode and the operands. `low_bytes` asks for the prefix that turns AH to BH into SPL to DIL.
    pub fn encode(&mut self, wide: bool, low_bytes: bool, opcode: &[u8], reg: u8, rm: Rm) {
        self.group_in_rcx.take_if(|_| reg == RCX.0 || rm == RCX.into());
        let rex = u8::from(wide) << 3 | high_bits(reg, rm);
        if rex != 0 || low_bytes {
            self.byte(0x40 | rex);
        }
        opcode.iter().for_each(|&byte| self.byte(byte));
        self.operands(reg, rm);
    }

    /// An instruction on three XMM registers, in VEX's map 0F 38 with the prefix 66.
    pub fn vex_0f38(&mut self, opcode: u8, wide: bool, reg: Host, second: Host, rm: Rm) {
        self.bytes([0xc4, !high_bits(reg.0, rm) << 5 | 2, u8::from(wide) << 7 | (!second.0 & 15) << 3 | 1, opcode]);
        self.operands(reg.0, rm);
    }

    #[inline]
    fn operands(&mut self, reg: u8, rm: Rm) {
        const NEEDS_SIB: u8 = 4;
        const NO_BASE: u8 = 5;
        let reg = (reg & 7) << 3;
        let (base, index, displacement) = match rm {
            Rm::Reg(host) => return self.byte(0xc0 | reg | host.0 & 7),
            Rm::Mem { base, index, displacement } => (base, index, displacement),
        };
        let scaled = index.map_or(NEEDS_SIB << 3, |(index, scale)| scale << 6 | (index.0 & 7) << 3);
        let Some(base) = base.map(|base| base.0 & 7) else {
            self.bytes([reg | NEEDS_SIB, scaled | NO_BASE]);
            return self.immediate(Size::B4, displacement);
        };
        let (mode, width) = match i8::try_from(displacement) {
            Ok(0) if base != NO_BASE => (0, None),
            Ok(_) => (0x40, Some(Size::B1)),
            Err(_) => (0x80, Some(Size::B4)),
        };
        if index.is_some() || base == NEEDS_SIB {
            self.bytes([mode | reg | NEEDS_SIB, scaled | base]);
        } else {
            self.byte(mode | reg | base);
        }
        if let Some(width) = width {
            self.immediate(width, displacement);
        }
    }

    /// An instruction that has no byte form.
    fn sized(&mut self, size: Size, opcode: &[u8], reg: u8, rm: Rm) {
        if size == Size::B2 {
            self.byte(0x66);
        }
        self.encode(size == Size::B8, false, opcode, reg, rm);
    }

    /// An instruction whose byte form is `opcode`, and whose other forms are the next.
    fn any_size(&mut self, size: Size, opcode: u8, reg: u8, rm: Rm) {
        match size {
            Size::B1 => self.encode(false, true, &[opcode], reg, rm),
            _ => self.sized(size, &[opcode + 1], reg, rm),
        }
    }

    /// An SSE instruction: its mandatory prefix (or zero), and the opcode bytes that follow 0F.
    pub fn sse(&mut self, prefix: u8, opcode: &[u8], wide: bool, reg: Host, rm: Rm) {
        if prefix != 0 {
            self.byte(prefix);
        }
        let mut escaped = [0x0f; 3];
        escaped[1..=opcode.len()].copy_from_slice(opcode);
        self.encode(wide, false, &escaped[..=opcode.len()], reg.0, rm);
    }

    pub fn load(&mut self, size: Size, dst: Host, src: impl Into<Rm>) {
        self.any_size(size, 0x8a, dst.0, src.into());
    }

    pub fn store(&mut self, size: Size, dst: Rm, src: Host) {
        self.any_size(size, 0x88, src.0, dst);
    }

    /// Like every move, it leaves the flags alone.
    pub fn store_immediate(&mut self, size: Size, dst: Rm, value: i32) {
        self.any_size(size, 0xc6, 0, dst);
        self.immediate(size, value);
    }

    pub fn constant(&mut self, dst: Host, value: u64) {
        if let Ok(value) = u32::try_from(value) {
            self.in_opcode(false, &[], 0xb8, dst);
            self.bytes(value.to_le_bytes());
        } else if let Ok(value) = i32::try_from(value as i64) {
            self.store_immediate(Size::B8, dst.into(), value);
        } else {
            self.in_opcode(true, &[], 0xb8, dst);
            self.bytes(value.to_le_bytes());
        }
    }

    fn in_opcode(&mut self, wide: bool, escape: &[u8], opcode: u8, reg: Host) {
        self.group_in_rcx.take_if(|_| reg == RCX);
        if wide || reg.0 >= 8 {
            self.byte(0x40 | u8::from(wide) << 3 | reg.0 >> 3);
        }
        escape.iter().for_each(|&byte| self.byte(byte));
        self.byte(opcode | reg.0 & 7);
    }

    /// Extends a value of size `from` to all of `dst`: with zeros, or with its sign up to `to` and zeros above.
    pub fn extend(&mut self, dst: Host, src: Rm, from: Size, signed: bool, to: Size) {
        let wide = signed && to == Size::B8;
        match from {
            Size::B1 => {
                self.encode(wide, matches!(src, Rm::Reg(_)), &[0x0f, if signed { 0xbe } else { 0xb6 }], dst.0, src)
            }
            Size::B2 => self.encode(wide, false, &[0x0f, if signed { 0xbf } else { 0xb7 }], dst.0, src),
            Size::B4 if wide => self.encode(true, false, &[0x63], dst.0, src),
            _ => self.load(from.min(to.max(Size::B4)), dst, src),
        }
    }

    pub fn lea(&mut self, size: Size, dst: Host, address: Rm) {
        self.sized(size, &[0x8d], dst.0, address);
    }

    /// The host's address of a place in the code.
    pub fn lea_code(&mut self, dst: Host, target: u32) {
        self.bytes([0x48 | (dst.0 >> 3) << 2, 0x8d, (dst.0 & 7) << 3 | 5]);
        self.relative(target);
    }

    pub fn arith(&mut self, op: Arith, size: Size, dst: Host, src: impl Into<Rm>) {
        self.any_size(size, (op as u8) << 3 | 2, dst.0, src.into());
    }

    pub fn arith_immediate(&mut self, op: Arith, size: Size, dst: impl Into<Rm>, value: i32) {
        if size != Size::B1 && i8::try_from(value).is_ok() {
            self.sized(size, &[0x83], op as u8, dst.into());
            return self.byte(value as u8);
        }
        self.any_size(size, 0x80, op as u8, dst.into());
        self.immediate(size, value);
    }

    pub fn test(&mut self, size: Size, a: Host, b: impl Into<Rm>) {
        self.any_size(size, 0x84, a.0, b.into());
    }

    pub fn test_immediate(&mut self, size: Size, a: impl Into<Rm>, value: i32) {
        self.any_size(size, 0xf6, 0, a.into());
        self.immediate(size, value);
    }

    /// With no count, it shifts by CL.
    pub fn shift(&mut self, op: Shift, size: Size, dst: Host, count: Option<u8>) {
        self.any_size(size, if count.is_some() { 0xc0 } else { 0xd2 }, op as u8, dst.into());
        count.into_iter().for_each(|count| self.byte(count));
    }

    pub fn double_shift(&mut self, left: bool, size: Size, dst: Host, fill: Host, count: u8) {
        self.sized(size, &[0x0f, if left { 0xa4 } else { 0xac }], fill.0, dst.into());
        self.byte(count);
    }

    pub fn unary(&mut self, op: Unary, size: Size, operand: Host) {
        self.any_size(size, if matches!(op, Unary::Inc | Unary::Dec) { 0xfe } else { 0xf6 }, op as u8, operand.into());
    }

    pub fn imul(&mut self, size: Size, dst: Host, src: Rm) {
        self.sized(size, &[0x0f, 0xaf], dst.0, src);
    }

    pub fn imul_immediate(&mut self, size: Size, dst: Host, src: Rm, value: i32) {
        self.sized(size, &[0x69], dst.0, src);
        self.immediate(size, value);
    }

    pub fn bswap(&mut self, size: Size, operand: Host) {
        self.in_opcode(size == Size::B8, &[0x0f], 0xc8, operand);
    }

    pub fn bit_scan(&mut self, reverse: bool, size: Size, dst: Host, src: Rm) {
        self.sized(size, &[0x0f, 0xbc + u8::from(reverse)], dst.0, src);
    }

    pub fn bit_test(&mut self, value: Rm, bit: u8) {
        self.sized(Size::B8, &[0x0f, 0xba], 4, value);
        self.byte(bit);
    }

    /// Takes the bit number modulo the size.
    pub fn bit_test_by(&mut self, size: Size, value: Host, bit: Host) {
        self.sized(size, &[0x0f, 0xa3], bit.0, value.into());
    }

    pub fn set_if(&mut self, condition: Condition, dst: Rm) {
        self.encode(false, true, &[0x0f, 0x90 | condition as u8], 0, dst);
    }

    pub fn move_if(&mut self, condition: Condition, size: Size, dst: Host, src: Rm) {
        self.sized(size, &[0x0f, 0x40 | condition as u8], dst.0, src);
    }

    /// `mov ah, cl`
    pub fn move_cl_to_ah(&mut self) {
        self.bytes([0x88, 0xcc]);
    }

    /// Puts the flags into `ax`.
    pub fn capture_flags(&mut self) {
        self.byte(0x9f);
        self.set_if(Condition::Overflow, RAX.into());
    }

    /// Loads the flags from `ax`.
    pub fn restore_flags(&mut self) {
        self.arith_immediate(Arith::Add, Size::B1, RAX, 0x7f);
        self.byte(0x9e);
    }

    pub fn push(&mut self, reg: Host) {
        self.in_opcode(false, &[], 0x50, reg);
    }

    pub fn pop(&mut self, reg: Host) {
        self.in_opcode(false, &[], 0x58, reg);
    }

    pub fn ret(&mut self) {
        self.byte(0xc3);
    }

    fn relative(&mut self, target: u32) -> Patch {
        let patch = Patch(self.at);
        self.bytes(target.wrapping_sub(self.at + 4).to_le_bytes());
        patch
    }

    pub fn jump(&mut self, target: u32) -> Patch {
        self.byte(0xe9);
        self.relative(target)
    }

    pub fn call(&mut self, target: u32) -> Patch {
        self.group_in_rcx = None;
        self.byte(0xe8);
        self.relative(target)
    }

    pub fn jump_if(&mut self, condition: Condition, target: u32) -> Patch {
        self.bytes([0x0f, 0x80 | condition as u8]);
        self.relative(target)
    }

    /// Emits `body`, which must be shorter than 128 bytes, behind a jump over it.
    pub fn unless(&mut self, condition: Condition, body: impl FnOnce(&mut Self)) {
        self.bytes([0x70 | condition as u8, 0]);
        let start = self.at;
        body(self);
        self.code[start as usize - 1] = i8::try_from(self.at - start).expect("a short body") as u8;
    }

    pub fn jump_to(&mut self, target: impl Into<Rm>) {
        self.encode(false, false, &[0xff], 4, target.into());
    }

    pub fn call_to(&mut self, target: impl Into<Rm>) {
        self.encode(false, false, &[0xff], 2, target.into());
    }

    pub fn point(&mut self, patch: Patch, target: u32) {
        self.code[patch.0 as usize..][..4].copy_from_slice(&target.wrapping_sub(patch.0 + 4).to_le_bytes());
    }
}
