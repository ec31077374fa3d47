//! Operations that widen or narrow, on three registers.

use retake_engine::uop::Size;

use super::lanes::{build, carryless_mul, doubled, lane, number, shift};
use crate::exec::Exec;
use crate::fault::{Result, require};
use crate::word::Word;

const PMULL: u32 = 14;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    compute(exec, word, word.bits(15, 12), exec.v(word.m()))
}

pub(super) fn compute(exec: &mut Exec, word: Word, opcode: u32, b: u128) -> Result {
    let (narrow, signed, d, a) = (word.size_at(22), !word.u(), exec.v(word.d()), exec.v(word.n()));
    require(match opcode {
        9 | 11 | 13 => signed && narrow != Size::B1,
        PMULL => signed && !word.is_scalar() && matches!(narrow, Size::B1 | Size::B8),
        _ => opcode != 15 && !word.is_scalar(),
    })?;
    let (narrow_a, narrow_b, count) = (word.narrow_half(a), word.narrow_half(b), word.narrow_count(narrow));
    if (opcode, narrow) == (PMULL, Size::B8) {
        exec.set_v(word.d(), carryless_mul(narrow_a as u64, narrow_b as u64));
        return Ok(());
    }
    let wide = doubled(narrow)?;
    // ADDHN and SUBHN, for which U means rounding.
    if opcode == 4 || opcode == 6 {
        let half = build(narrow, count, |index| {
            let [a, b] = [a, b].map(|vector| i128::from(lane(vector, wide, index)));
            shift(if opcode == 4 { a + b } else { a - b }, -(narrow.bits() as i32), word.u()) as u64
        });
        exec.set_narrow(word, half);
        return Ok(());
    }
    let result = build(wide, count, |index| {
        let [d, wide_a] = [d, a].map(|vector| number(vector, wide, index, signed));
        let [a, b] = [narrow_a, narrow_b].map(|vector| number(vector, narrow, index, signed));
        let value = match opcode {
            0 => a + b,
            1 => wide_a + b,
            2 => a - b,
            3 => wide_a - b,
            5 => d + (a - b).abs(),
            7 => (a - b).abs(),
            8 => d + a * b,
            10 => d - a * b,
            12 => a * b,
            PMULL => return carryless_mul(a as u64 & 0xff, b as u64 & 0xff) as u64,
            _ => match (opcode, exec.saturate(2 * a * b, wide, true)) {
                (9, product) => exec.saturate(d + product, wide, true),
                (11, product) => exec.saturate(d - product, wide, true),
                (_, product) => product,
            },
        };
        value as u64
    });
    exec.set_v(word.d(), result);
    Ok(())
}
