//! gdb's agent expressions: the bytecode in which it sends the conditions of breakpoints.
//!
//! Floating point, tracing and state variables are left out. gdb keeps such conditions to itself.

/// A condition that runs longer has a loop, which gdb's never do.
const MAX_OPERATIONS: usize = 1 << 16;
const MAX_STACK: usize = 128;

mod op {
    pub const ADD: u8 = 0x02;
    pub const SUB: u8 = 0x03;
    pub const MUL: u8 = 0x04;
    pub const DIV_SIGNED: u8 = 0x05;
    pub const DIV_UNSIGNED: u8 = 0x06;
    pub const REM_SIGNED: u8 = 0x07;
    pub const REM_UNSIGNED: u8 = 0x08;
    pub const LSH: u8 = 0x09;
    pub const RSH_SIGNED: u8 = 0x0a;
    pub const RSH_UNSIGNED: u8 = 0x0b;
    pub const LOG_NOT: u8 = 0x0e;
    pub const BIT_AND: u8 = 0x0f;
    pub const BIT_OR: u8 = 0x10;
    pub const BIT_XOR: u8 = 0x11;
    pub const BIT_NOT: u8 = 0x12;
    pub const EQUAL: u8 = 0x13;
    pub const LESS_SIGNED: u8 = 0x14;
    pub const LESS_UNSIGNED: u8 = 0x15;
    pub const EXT: u8 = 0x16;
    pub const REF8: u8 = 0x17;
    pub const REF64: u8 = 0x1a;
    pub const IF_GOTO: u8 = 0x20;
    pub const GOTO: u8 = 0x21;
    pub const CONST8: u8 = 0x22;
    pub const CONST64: u8 = 0x25;
    pub const REG: u8 = 0x26;
    pub const END: u8 = 0x27;
    pub const DUP: u8 = 0x28;
    pub const POP: u8 = 0x29;
    pub const ZERO_EXT: u8 = 0x2a;
    pub const SWAP: u8 = 0x2b;
    pub const PICK: u8 = 0x32;
    pub const ROT: u8 = 0x33;
}

/// What a condition looks at.
pub(super) trait Subject {
    fn register(&self, number: usize) -> Option<u64>;
    fn load(&self, address: u64, bytes: usize) -> Option<u64>;
}

/// There is no value if the code is bad, divides by zero or reads what is not there.
pub(super) fn evaluate(code: &[u8], subject: &impl Subject) -> Option<u64> {
    let (mut rest, mut stack) = (code, Vec::<u64>::with_capacity(8));
    for _ in 0..MAX_OPERATIONS {
        let operation = *rest.split_off_first()?;
        let mut operand =
            |bytes: usize| Some(rest.split_off(..bytes)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)));
        let value = match operation {
            op::END => return stack.pop(),
            op::CONST8..=op::CONST64 => operand(1 << (operation - op::CONST8))?,
            op::REG => subject.register(operand(2)? as usize)?,
            op::REF8..=op::REF64 => subject.load(stack.pop()?, 1 << (operation - op::REF8))?,
            op::LOG_NOT => (stack.pop()? == 0).into(),
            op::BIT_NOT => !stack.pop()?,
            op::EXT | op::ZERO_EXT => {
                let unused = 64u64.saturating_sub(operand(1)?);
                let shift = if operation == op::EXT { op::RSH_SIGNED } else { op::RSH_UNSIGNED };
                binary(shift, binary(op::LSH, stack.pop()?, unused)?, unused)?
            }
            op::DUP => *stack.last()?,
            op::PICK => *stack.iter().nth_back(operand(1)? as usize)?,
            op::SWAP => stack.remove(stack.len().checked_sub(2)?),
            op::ROT => {
                stack.last_chunk_mut::<3>()?.rotate_right(1);
                continue;
            }
            op::POP => {
                stack.pop()?;
                continue;
            }
            op::GOTO | op::IF_GOTO => {
                let target = operand(2)? as usize;
                if operation == op::GOTO || stack.pop()? != 0 {
                    rest = code.get(target..)?;
                }
                continue;
            }
            _ => {
                let (b, a) = (stack.pop()?, stack.pop()?);
                binary(operation, a, b)?
            }
        };
        (stack.len() < MAX_STACK).then(|| stack.push(value))?;
    }
    None
}

fn binary(operation: u8, a: u64, b: u64) -> Option<u64> {
    let (signed_a, signed_b, shift) = (a.cast_signed(), b.cast_signed(), b.min(64) as u32);
    Some(match operation {
        op::ADD => a.wrapping_add(b),
        op::SUB => a.wrapping_sub(b),
        op::MUL => a.wrapping_mul(b),
        op::DIV_SIGNED => signed_a.checked_div(signed_b)?.cast_unsigned(),
        op::DIV_UNSIGNED => a.checked_div(b)?,
        op::REM_SIGNED => signed_a.checked_rem(signed_b)?.cast_unsigned(),
        op::REM_UNSIGNED => a.checked_rem(b)?,
        op::LSH => a.unbounded_shl(shift),
        op::RSH_SIGNED => signed_a.unbounded_shr(shift).cast_unsigned(),
        op::RSH_UNSIGNED => a.unbounded_shr(shift),
        op::BIT_AND => a & b,
        op::BIT_OR => a | b,
        op::BIT_XOR => a ^ b,
        op::EQUAL => (a == b).into(),
        op::LESS_SIGNED => (signed_a < signed_b).into(),
        op::LESS_UNSIGNED => (a < b).into(),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::op::*;
    use super::*;

    struct Nothing;

    impl Subject for Nothing {
        fn register(&self, _: usize) -> Option<u64> {
            None
        }

        fn load(&self, _: u64, _: usize) -> Option<u64> {
            None
        }
    }

    #[test]
    fn the_stack_operations_follow_the_manual() {
        let digits = |operation: &[u8]| {
            // Reads the top three entries as a decimal number, from the top down.
            let read = [CONST8, 10, MUL, ADD, CONST8, 10, MUL, ADD, END];
            evaluate(&[&[CONST8, 1, CONST8, 2, CONST8, 3], operation, &read].concat(), &Nothing)
        };
        assert_eq!(
            [&[][..], &[SWAP], &[ROT], &[PICK, 2], &[POP, DUP]].map(digits),
            [321, 231, 213, 132, 221].map(Some)
        );
    }

    #[test]
    fn bad_code_has_no_value() {
        let bad: [&[u8]; 9] = [
            &[],
            &[END],
            &[CONST64, 1],
            &[GOTO, 0, 0],
            &[GOTO, 9, 9],
            &[CONST8, 1, GOTO, 0, 0],
            &[CONST8, 1, CONST8, 0, DIV_SIGNED, END],
            &[CONST8, 0, REF8, END],
            &[CONST8, 1, DUP, 0xff, END],
        ];
        bad.into_iter().for_each(|code| assert_eq!(evaluate(code, &Nothing), None, "{code:?}"));
    }
}
