//! Runs micro-ops one by one. It defines what they mean, and takes over wherever generated code gives up.

use crate::alu;
use crate::core::{Leave, Registers};
use crate::flags::{Flags, Source, carry_code};
use crate::guest::{Guest, Trap};
use crate::memory::GuestMemory;
use crate::uop::{Address, Op, Operand, Reg, Size, Uop};

impl Registers {
    #[inline(always)]
    pub(crate) fn value(&self, operand: Operand) -> u64 {
        match operand {
            Operand::Reg(reg) => self[reg],
            Operand::Imm(value) => value as u64,
        }
    }

    #[inline(always)]
    pub(crate) fn address(&self, address: &Address) -> u64 {
        let sum = self[address.base].wrapping_add(self[address.index] << address.scale);
        sum.wrapping_add(address.displacement as u64) & address.width.mask()
    }

    /// Writes a register as an op of that size does.
    #[inline(always)]
    pub fn write(&mut self, dst: Reg, size: Size, value: u64) {
        self[dst] = size.merge(self[dst], value);
    }
}

#[inline(always)]
fn extend(value: u64, from: Size, signed: bool) -> u64 {
    if signed { from.sign_extend(value) as u64 } else { value & from.mask() }
}

/// Runs the ops of a block, or the rest of them, until it ends, the budget is spent or something asks to leave.
/// Returns whether it ended in a jump.
pub(crate) fn interpret<G: Guest>(guest: &mut G, uops: &[Uop], calls: &[G::Call]) -> Result<bool, G::Fault> {
    // A change of mode ends the block.
    let (mode, mut update_address) = (guest.core().mode, 0);
    for (number, uop) in uops.iter().enumerate() {
        let registers = guest.core().registers_mut();
        let mut target = None;
        match uop.op {
            Op::Nop => {}
            Op::Const { dst, value } => registers[dst] = value,
            Op::Move { dst, src, size } => registers.write(dst, size, registers.value(src)),
            Op::Extend { dst, src, from, signed, size } => {
                registers.write(dst, size, extend(registers[src], from, signed));
            }
            Op::SetSecondByte { dst, src } => registers[dst] = registers[dst] & !0xff00 | (registers[src] & 0xff) << 8,
            Op::LoadAddress { dst, ref address, size } => registers.write(dst, size, registers.address(address)),
            Op::Load { dst, ref address, from, signed, size } => {
                let (address, privilege) = (registers.address(address), address.privilege(mode));
                let value = guest.load_as(privilege, address, from)?;
                guest.core().registers_mut().write(dst, size, extend(value, from, signed));
            }
            Op::Store { ref address, src, size } => {
                let (privilege, value) = (address.privilege(mode), registers.value(src));
                let address = registers.address(address);
                guest.store_as(privilege, address, size, value)?;
            }
            Op::LoadForUpdate { dst, ref address, size } => {
                update_address = registers.address(address);
                guest.core().registers_mut()[dst] = guest.load_for_update(update_address, size)?;
            }
            Op::StoreBack { src, size } => {
                let value = registers[src];
                guest.store(update_address, size, value)?;
            }
            Op::Alu { op, size, dst, a, b, set_flags } => {
                let result = alu::binary(op, size, registers[a], registers.value(b), set_flags, &mut registers.flags);
                registers.write(dst, size, result);
            }
            Op::Unary { op, size, dst } => {
                let result = alu::unary(op, size, registers[dst], &mut registers.flags);
                registers.write(dst, size, result);
            }
            Op::DoubleShift { left, size, dst, fill, count } => {
                let (result, flags) = alu::double_shift(left, size, registers[dst], registers[fill], count);
                registers.write(dst, size, result);
                registers.set_flags(flags);
            }
            Op::ReadFlags { dst } => registers[dst] = registers.flags().bits().into(),
            Op::WriteFlags { src } => registers.set_flags(Flags::from_bits(registers[src] as u16)),
            Op::ReadSteps { dst } => guest.core().registers_mut()[dst] = guest.core().steps(),
            Op::Compare { size, a, b } => registers.flags.set(Source::Compare, size, registers[a], registers.value(b)),
            Op::Test { size, a, b } => registers.flags.set(Source::Logic, size, registers[a] & registers.value(b), 0),
            Op::TestBit { size, a, bit } => {
                let number = registers.value(bit) % u64::from(size.bits());
                registers.flags.set_carry(carry_code::bit(number as u8), registers[a]);
            }
            Op::FindBit { highest, size, dst, src } => {
                let value = registers[src] & size.mask();
                registers.flags.set(Source::Logic, size, value, 0);
                if value != 0 {
                    registers.write(dst, size, if highest { value.ilog2() } else { value.trailing_zeros() }.into());
                }
            }
            Op::Quotient { signed, size, dst, a, b } => {
                registers.write(dst, size, alu::quotient(signed, size, registers[a], registers[b]));
            }
            Op::CountLeadingZeros { size, dst, src } => {
                registers[dst] = ((registers[src] & size.mask()).leading_zeros() + size.bits() - 64).into();
            }
            Op::ReplaceFlagsIfZero { test, flags } => {
                let flags = if registers[test] as u8 == 0 { flags } else { registers.flags() };
                registers.set_flags(flags.with(Flags::PARITY | Flags::HALF_CARRY, false));
            }
            Op::WideMul { signed, size, low, high, by, set_flags } => {
                let product = alu::wide_mul(signed, size, registers[low], registers[by]);
                if set_flags {
                    registers.flags.set(Source::Product, size, product.2.into(), 0);
                }
                registers.write(low, size, product.0);
                registers.write(high, size, product.1);
            }
            Op::Divide { signed, size, low, high, by } => {
                let Some(result) = alu::divide(signed, size, registers[low], registers[high], registers[by]) else {
                    return Err(guest.trap(Trap::Divide));
                };
                registers.write(low, size, result.0);
                registers.write(high, size, result.1);
            }
            Op::SetIf { condition, dst } => registers.write(dst, Size::B1, registers.flags.holds(condition).into()),
            Op::MoveIf { condition, size, dst, src } => {
                registers.write(dst, size, registers[if registers.flags.holds(condition) { src } else { dst }]);
            }
            Op::TrapIfBelow { a, b, code } => {
                if registers[a] < registers[b] {
                    return Err(guest.trap(Trap::Code(code)));
                }
            }
            Op::VectorLoad { dst, ref address, bytes, aligned } => {
                let address = registers.address(address);
                check_alignment(guest, address, bytes, aligned)?;
                let mut value = [0; 16];
                guest.read(address, &mut value[..bytes.into()])?;
                guest.core().registers_mut()[dst] = u128::from_le_bytes(value);
            }
            Op::VectorStore { ref address, src, bytes, aligned } => {
                let (address, value) = (registers.address(address), registers[src].to_le_bytes());
                check_alignment(guest, address, bytes, aligned)?;
                guest.write(address, &value[..bytes.into()])?;
            }
            Op::Vector(op) => op.execute(registers).map_err(|trap| guest.trap(trap))?,
            Op::FloatStack { op, ref address } => {
                let address = registers.address(address);
                guest.run_stack_op(op, address)?;
            }
            Op::Call { index } => target = call(guest, &calls[index as usize])?,
            Op::CallIfSet { test, .. } if registers[test] == 0 => {}
            Op::CallIfSet { index, .. } => {
                let length = uops[number..].iter().map(|uop| uop.ends).find(|&ends| ends != 0).unwrap_or_default();
                let target = call(guest, &calls[index as usize])?;
                guest.core().finish_instruction(target, length);
                return Ok(false);
            }
            Op::Function { number, argument } => {
                let value = registers[Reg::TEMP];
                guest.core().registers_mut()[Reg::TEMP] = G::function(number)(guest, argument, value);
            }
            Op::Jump { offset, .. } => target = Some(registers[Reg::PAGE].wrapping_add(offset as u64)),
            Op::Branch { condition, offset } => {
                target = registers.flags.holds(condition).then(|| registers[Reg::PAGE].wrapping_add(offset as u64));
            }
            Op::BranchOnBits { a, size, bit, if_zero, offset } => {
                let is_zero = registers[a] & bit.map_or(size.mask(), |bit| 1 << bit) == 0;
                target = (is_zero == if_zero).then(|| registers[Reg::PAGE].wrapping_add(offset as u64));
            }
            Op::JumpTo { target: reg, .. } => target = Some(registers[reg]),
        }
        if uop.ends != 0 {
            let core = guest.core();
            core.finish_instruction(target, uop.ends);
            if target.is_some() || core.hot.budget == 0 || core.leave != Leave::No {
                return Ok(target.is_some());
            }
        }
    }
    Ok(false)
}

/// Runs an instruction that is written in Rust, and returns where it jumps to.
#[inline]
pub(crate) fn call<G: Guest>(guest: &mut G, call: &G::Call) -> Result<Option<u64>, G::Fault> {
    guest.core().jumped = false;
    guest.call(call)?;
    let core = guest.core();
    Ok(core.jumped.then_some(core.pc))
}

#[inline]
fn check_alignment<G: Guest>(guest: &mut G, address: u64, bytes: u8, aligned: bool) -> Result<(), G::Fault> {
    if aligned && !address.is_multiple_of(bytes.into()) { Err(guest.trap(Trap::Misaligned)) } else { Ok(()) }
}
