//! Shifts by an immediate, and the fixed-point conversions that share their encoding.

use retake_engine::uop::Size;
use retake_softfloat::Rounding;

use super::lanes::{build, doubled, lane, number, shift};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let size = Size::ALL[word.bits(22, 19).checked_ilog2().ok_or(Fault::UNDEFINED)? as usize];
    let left = (word.bits(22, 16) - size.bits()) as i32;
    let right = size.bits() as i32 - left;
    let (opcode, u, scalar) = (word.bits(15, 11), word.u(), word.is_scalar());
    let (d, source) = (exec.v(word.d()), exec.v(word.n()));
    let result = match opcode {
        0 | 2 | 4 | 6 | 8 | 10 | 12 | 14 => {
            require((u || !matches!(opcode, 8 | 12)) && (!scalar || opcode >= 12 || size == Size::B8))?;
            build(size, word.count(size)?, |index| {
                let (d, a) = (i128::from(lane(d, size, index)), number(source, size, index, !u || opcode == 12));
                let insert = |distance| d & !shift(size.mask().into(), distance, false) | shift(a, distance, false);
                let value = match opcode {
                    0 | 4 => shift(a, -right, opcode == 4),
                    2 | 6 => d + shift(a, -right, opcode == 6),
                    8 => insert(-right),
                    10 if u => insert(left),
                    10 => a << left,
                    _ => exec.saturate(a << left, size, !u),
                };
                value as u64
            })
        }
        16..20 => {
            let (wide, saturates) = (doubled(size)?, u || opcode >= 18);
            require(saturates || !scalar)?;
            let half = build(size, word.narrow_count(size), |index| {
                let value = shift(number(source, wide, index, !u || opcode < 18), -right, opcode & 1 != 0);
                (if saturates { exec.saturate(value, size, !u) } else { value }) as u64
            });
            exec.set_narrow(word, half);
            return Ok(());
        }
        20 if !scalar => {
            let source = word.narrow_half(source);
            build(doubled(size)?, word.narrow_count(size), |index| (number(source, size, index, !u) << left) as u64)
        }
        28 | 31 if size >= Size::B4 => {
            let mut fpu = exec.fpu(size);
            build(size, word.count(size)?, |index| match (opcode, lane(source, size, index)) {
                (28, value) => fpu.convert_from_fixed(value, right as u32, size, !u),
                (_, value) => fpu.convert_to_fixed(value, right as u32, Rounding::TowardZero, size, !u),
            })
        }
        _ => return Err(Fault::UNDEFINED),
    };
    exec.set_v(word.d(), result);
    Ok(())
}
